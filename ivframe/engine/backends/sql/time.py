"""The steps of a moment query that relate one period's scores to another's."""

from collections.abc import Sequence

import numpy as np

from ivframe.arrays import Floats
from ivframe.engine.expressions.templates import render, select_list
from ivframe.engine.expressions.to_sql import literal
from ivframe.engine.scan.results import Extent
from ivframe.engine.scan.spec import LagKernel
from ivframe.errors import DataError

# Each way in which rows are partners: its sign, its keys, and its lags if the last is the period.
Ways = Sequence[tuple[int, Sequence[str], LagKernel | None]]

_MOST_LAGS, _MOST_PAIRS = 1_000, 100_000_000


def check_reach(keys: Sequence[str], lags: LagKernel, extent: Extent, purpose: str) -> None:
    """SQL joins each period's total to every lag."""
    last = lags.last_lag(extent.periods)
    cells = extent.rows if len(keys) > 1 else min(extent.rows, extent.periods)
    if last > _MOST_LAGS and last * cells > _MOST_PAIRS:
        raise DataError(
            f"This kernel reaches over {last:,} lags of a long series, too many {purpose}. Use "
            f"the Bartlett or Parzen kernel, with at most {_MOST_LAGS:,} lags."
        )


def smoothed(
    name: str, totals: str, width: int, keys: Sequence[str], lags: LagKernel, extent: Extent
) -> str:
    weights = lags.one_sided(np.arange(lags.last_lag(extent.periods) + 1))
    return render(
        "smoothed",
        name=name,
        totals=totals,
        lags=len(weights),
        weights=_array(weights),
        series=_series(keys),
        spread=select_list(f"sum(share * s{i}) AS h{i}" for i in range(width)),
        keys=", ".join(keys),
    )


def histories(name: str, totals: str, width: int, keys: Sequence[str], order: int) -> str:
    def join(lag: int) -> str:
        same = "".join(f" AND lag_{lag}.{key} = lag_0.{key}" for key in keys[:-1])
        earlier = f"lag_{lag}.period = lag_0.period - {lag}"
        return f"\n    LEFT JOIN {totals} AS lag_{lag} ON {earlier}{same}"

    lags = range(order + 1)
    values = ["whole", *(f"whole * lag_{lag}.s{i}" for lag in lags for i in range(width))]
    return render(
        "histories",
        name=name,
        totals=totals,
        complete=" AND ".join(f"lag_{lag}.period IS NOT NULL" for lag in lags),
        scores=select_list(f"{value} AS s{i}" for i, value in enumerate(values)),
        joins="".join(map(join, lags[1:])),
    )


def partners_in_clusters(width: int, time: str, ways: Ways) -> str:
    def totals(i: int, window: str) -> str:
        return " + ".join(
            f"{way[0]} * sum(scores.s{i}) OVER {window}_{n}" for n, way in enumerate(ways)
        )

    windows = []
    for n, (_, keys, _) in enumerate(ways):
        within = f"PARTITION BY {', '.join(keys)}"
        windows += [
            f"whole_{n} AS ({within})",
            f"so_far_{n} AS ({within} ORDER BY {time} ASC ROWS UNBOUNDED PRECEDING)",
        ]
    return render(
        "partners_in_clusters",
        time=time,
        scores=select_list(f"s{i}" for i in range(width)),
        earlier=select_list(f"{totals(i, 'so_far')} - s{i} / 2 AS e{i}" for i in range(width)),
        partners=select_list(f"{totals(i, 'whole')} AS a{i}" for i in range(width)),
        windows=select_list(windows),
    )


def partners_within_lags(
    width: int, time: str, keys: Sequence[str], lags: LagKernel, extent: Extent
) -> str:
    check_reach(keys, lags, extent, "to search for a break without at=")
    last = lags.last_lag(extent.periods)
    distances = np.arange(-last, last + 1)
    shares = {"e": "earlier", "a": "share"}
    return render(
        "partners_within_lags",
        last_lag=last,
        earlier_shares=_array(lags.one_sided(np.abs(distances)) * (distances >= 0)),
        shares=_array(lags.weight(np.abs(distances))),
        series=_series(keys),
        sums=select_list(
            f"sum({by} * s{i}) AS {n}{i}" for n, by in shares.items() for i in range(width)
        ),
        time=time,
        columns=select_list(f"{kind}{i}" for kind in "sea" for i in range(width)),
        keys=", ".join(keys),
    )


def _series(keys: Sequence[str]) -> str:
    return "".join(f"{key}," for key in keys[:-1])


def _array(values: Floats) -> str:
    return f"[{select_list(map(literal, values.tolist()))}]"
