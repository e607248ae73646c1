"""Results that are one table of estimates."""

from collections.abc import Mapping, Sequence

import polars as pl

from ivframe.postestimation.combinations import Combined
from ivframe.report import cells, frames, plots
from ivframe.report.page import Block, Grid, Page
from ivframe.report.printout import Report, report
from ivframe.results.printed import Printed


class Combinations(Printed):
    """Functions of a fit's coefficients, with their standard errors."""

    def __init__(
        self,
        title: str,
        combined: Combined,
        adjustment: frames.Adjustment | None = None,
        footer: Sequence[tuple[str, str]] = (),
        notes: Sequence[str] = (),
    ) -> None:
        self._title, self._combined, self._adjustment = title, combined, adjustment
        self._footer, self._notes = footer, notes

    def tidy(self, level: float = 0.95) -> pl.DataFrame:
        """One row for each combination, in the columns of a fit's `tidy()`."""
        combined = self._combined
        numbers = frames.inference_frame(
            combined.values, combined.errors, combined.df, level, self._adjustment
        )
        return numbers.insert_column(0, pl.Series("term", combined.labels))

    def vcov(self, correlation: bool = False) -> pl.DataFrame:
        """The covariance, or the correlation, of the combinations. It is computed on request."""
        combined = self._combined
        return frames.matrix_frame(combined.labels, combined.covariance(), correlation=correlation)

    def summary(self, level: float = 0.95) -> Report:
        """The printed table."""
        rows = cells.coefficient_rows(Combinations.tidy(self, level))
        grid = Grid(cells.coefficient_header(self._combined.df, level), [Block(rows)])
        page = Page(self._title, [grid], footer=self._footer, notes=self._notes)
        return report(page, self.tidy(level))

    def plot(self, level: float = 0.95) -> plots.Chart:
        """Each estimate with its confidence interval."""
        return plots.coefficients(self.tidy(level), level)


class PrintedFrame(Printed):
    """A frame that prints under the `titles` of its columns, in a block for each equation."""

    def __init__(self, title: str, frame: pl.DataFrame, titles: Mapping[str, str]) -> None:
        self._title, self._frame, self._titles = title, frame, titles

    def tidy(self) -> pl.DataFrame:
        """The table's numbers."""
        return self._frame.clone()

    def summary(self) -> Report:
        """The printed table."""
        has_equations = "equation" in self._frame.columns
        parts = self._frame.partition_by("equation") if has_equations else [self._frame]
        blocks = [
            Block(
                [list(map(cells.of_any_kind, row)) for row in part.select(*self._titles).rows()],
                part["equation"][0] if has_equations else "",
            )
            for part in parts
        ]
        return report(Page(self._title, [Grid(list(self._titles.values()), blocks)]), self.tidy())
