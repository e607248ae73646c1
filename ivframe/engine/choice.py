"""The rule behind `compute="auto"`. `benchmarks/kernels.py` measures where its limits lie."""

from dataclasses import dataclass
from typing import Literal

from ivframe.engine.request import Compute

_MOST_SQL_LAGS = 1_000
_MOST_SQL_LAGGED_ROWS = 20_000_000


@dataclass(frozen=True)
class Work:
    """One scan: `width` scores a row, which take `products` multiplications to combine."""

    rows: int
    width: int
    is_kept: bool
    in_database: bool
    products: int = 0
    is_grouped: bool = False
    needs_sort: bool = False
    lags: int | None = None


def choose_kernel(compute: Compute, work: Work) -> Literal["sql", "arrow"]:
    # SQL joins every row to every lag, and the quadratic spectral kernel has no last lag.
    if work.lags and work.lags > _MOST_SQL_LAGS and work.lags * work.rows > _MOST_SQL_LAGGED_ROWS:
        return "arrow"
    if compute != "auto":
        return compute
    if work.is_kept or work.lags is not None:
        return "arrow"
    if work.needs_sort or (work.is_grouped and work.in_database):
        return "sql" if work.products <= 2000 else "arrow"
    return "sql" if work.width <= (14 if work.in_database else 6) else "arrow"
