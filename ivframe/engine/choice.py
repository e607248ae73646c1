"""The rule behind `compute="auto"`. `benchmarks/kernels.py` measures where its limits lie."""

from dataclasses import dataclass
from typing import Literal

from ivframe.engine.request import Compute

# Scores a row up to which aggregating beats moving the rows out of a database, or sorting them.
_NARROW = 16
# Groups times scores up to which DuckDB's hash table stays small, and its cost linear in the width.
_SMALL_HASH_TABLE = 200_000
_MOST_SQL_LAGS, _MOST_SQL_LAGGED_ROWS = 1_000, 20_000_000


@dataclass(frozen=True)
class Work:
    """One scan: `width` scores a row, which take `products` multiplications to combine.

    `groups_to_sort` is for keys that the streaming kernel would have to sort by: how many
    distinct values they have in the first rows.
    """

    rows: int
    width: int
    is_kept: bool
    in_database: bool
    products: int = 0
    groups_to_sort: int | None = None
    lags: int | None = None


def choose_kernel(compute: Compute, work: Work) -> Literal["sql", "arrow"]:
    # SQL joins every row to every lag, and the quadratic spectral kernel has no last lag.
    if work.lags and work.lags > _MOST_SQL_LAGS and work.lags * work.rows > _MOST_SQL_LAGGED_ROWS:
        return "arrow"
    if compute != "auto":
        return compute
    if work.is_kept or work.lags is not None:
        return "arrow"
    if work.groups_to_sort is None:
        return "sql" if work.in_database and work.width <= _NARROW else "arrow"
    is_linear = work.products <= 2 * work.width + _NARROW
    has_few_groups = work.groups_to_sort * work.width <= _SMALL_HASH_TABLE
    return "sql" if work.width <= _NARROW or (is_linear and has_few_groups) else "arrow"
