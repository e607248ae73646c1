"""The rule behind `compute="auto"`. `benchmarks/kernels.py` measures where its limits lie."""

from dataclasses import dataclass
from typing import Literal

from ivframe.engine.request import Compute

# Scores a row up to which aggregating beats moving the rows out of a database, or sorting them.
_NARROW = 16
# Groups times scores up to which DuckDB's hash table stays in the cache.
_SMALL_HASH_TABLE = 200_000
_MOST_SQL_LAGS, _MOST_SQL_LAGGED_ROWS = 1_000, 20_000_000


@dataclass(frozen=True)
class Workload:
    """One scan: `width` scores a row, made with this many `combinations` of the columns.

    `groups_to_sort` is for keys that the streaming kernel would have to sort by: how many
    distinct values they have in the first rows. Work that `needs_numpy` inverts a matrix for each
    pattern of observed equations, or evaluates a likelihood, which SQL cannot. Work that
    `is_sparse` has dummies that only the streaming kernel can sum by level.
    """

    rows: int
    width: int
    is_kept: bool
    in_database: bool
    combinations: int = 0
    is_grouped: bool = False
    groups_to_sort: int | None = None
    lags: int | None = None
    needs_numpy: bool = False
    is_sparse: bool = False


def choose_kernel(compute: Compute, work: Workload) -> Literal["sql", "arrow"]:
    # SQL joins every row to every lag, and the quadratic spectral kernel has no last lag.
    if work.lags and work.lags > _MOST_SQL_LAGS and work.lags * work.rows > _MOST_SQL_LAGGED_ROWS:
        return "arrow"
    if work.needs_numpy:
        return "arrow"
    if compute != "auto":
        return compute
    if work.is_kept or work.is_sparse or work.lags is not None:
        return "arrow"
    is_narrow = work.width <= _NARROW
    if not work.is_grouped:
        return "sql" if work.in_database and is_narrow else "arrow"
    if work.groups_to_sort is None:
        return "arrow"
    is_cheap = work.combinations <= 2 and work.groups_to_sort * work.width <= _SMALL_HASH_TABLE
    return "sql" if is_narrow or is_cheap else "arrow"
