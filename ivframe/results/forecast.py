"""The object that `forecast` returns."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from ivframe.arrays import Floats
from ivframe.errors import counted
from ivframe.report import cells, plots
from ivframe.report.frames import free_name
from ivframe.report.page import Block, Grid, Page
from ivframe.report.printout import Report, report
from ivframe.results.printed import Printed

_NUMBERS = {
    "actual": "Actual",
    "estimate": "Forecast",
    "std_error": "Std. error",
    "conf_low": "Low",
    "conf_high": "High",
}
_MOST_ROWS = 40


class Forecast(Printed):
    """Forecasts of each variable in each period."""

    def __init__(
        self,
        frame: pl.DataFrame,
        keys: Mapping[str, str],
        dynamic: bool,
        simulations: int,
        level: float,
    ) -> None:
        self._frame, self._keys = frame, keys
        self._title = f"{'Dynamic' if dynamic else 'Static'} forecast"
        self._notes = [f"{100 * level:g}% intervals from {counted(simulations, 'path')}."] * (
            simulations > 0
        )

    def tidy(self) -> pl.DataFrame:
        """`variable`, the panel and time columns, `actual`, `estimate` and its spread."""
        taken = ["variable", *_NUMBERS]
        return self._frame.rename({key: free_name(name, taken) for key, name in self._keys.items()})

    def summary(self) -> Report:
        """The printed table."""
        shown = list(_NUMBERS)[: None if self._notes else 2]
        blocks, notes = [], list(self._notes)
        for (name,), part in self._frame.group_by("variable", maintain_order=True):
            rows = [
                [
                    *(cells.key(row[key]) for key in self._keys),
                    *(cells.number(row[c]) for c in shown),
                ]
                for row in part.head(_MOST_ROWS).iter_rows(named=True)
            ]
            blocks.append(Block(rows, name))
        if self._frame.height > _MOST_ROWS * len(blocks):
            notes.append(f"These are each variable's first {_MOST_ROWS} rows. tidy() has all.")
        grid = Grid(
            [*self._keys.values(), *map(_NUMBERS.__getitem__, shown)], blocks, len(self._keys)
        )
        return report(Page(self._title, [grid], notes=notes), self.tidy())

    def plot(self) -> plots.Chart:
        """Each variable's forecast, with its interval and its actual values."""
        return plots.forecasts(self._frame, self._keys, self._title)


def forecast_frame(
    places: pl.DataFrame, variables: Sequence[str], actual: Floats, paths: Floats, level: float
) -> pl.DataFrame:
    drawn, tail = paths[1:], (1 - level) / 2
    spread = np.full((3, *actual.shape), np.nan)
    if len(drawn):
        spread = np.array(
            [drawn.std(axis=0, ddof=1), *np.quantile(drawn, [tail, 1 - tail], axis=0)]
        )
    numbers = dict(zip(_NUMBERS, [actual, paths[0], *spread], strict=True))
    return pl.concat(
        places.select(
            pl.lit(variable).alias("variable"),
            pl.all(),
            *(pl.Series(name, table[:, i], nan_to_null=True) for name, table in numbers.items()),
        )
        for i, variable in enumerate(variables)
    )
