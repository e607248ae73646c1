"""The object that `iv.moments` returns."""

import numpy as np
import polars as pl

from ivframe.engine.moments import reading, writing
from ivframe.engine.moments.merging import merged
from ivframe.engine.moments.part import gram_about, means
from ivframe.engine.moments.source import HoldsMoments, MomentSource
from ivframe.errors import ArgumentError
from ivframe.journal import Journal
from ivframe.report import cells
from ivframe.report.page import Block, Grid, Page
from ivframe.report.printout import Report, report
from ivframe.report.summary import weights_in_words
from ivframe.results.printed import Printed
from ivframe.sources import open_source


class Moments(Printed, HoldsMoments):
    """Sums over the rows of some columns: a source for any linear model on them.

    `iv.moments` and `Moments.from_frame` make one. `a + b` and `sum(tables)` give that of all
    their rows.
    """

    def __init__(self, source: MomentSource, /) -> None:
        if not isinstance(source, MomentSource):
            raise ArgumentError("Make a Moments with iv.moments or iv.Moments.from_frame.")
        self._source = source

    @property
    def columns(self) -> list[str]:
        """The columns that a model can use."""
        return list(self._source.columns)

    def __add__(self, other: "Moments") -> "Moments":
        if not isinstance(other, Moments):
            raise ArgumentError(
                f"A moment table adds only to another, not to a {type(other).__name__}. Make one "
                "with iv.moments or iv.Moments.from_frame."
            )
        return Moments(merged([self._source, other._source]))

    def __radd__(self, other: int) -> "Moments":
        """`sum` starts from 0."""
        return self if isinstance(other, int) and other == 0 else self + other  # type: ignore[operator]

    def to_frame(self) -> pl.DataFrame:
        """The table to store, with its format version and centres. It has no null."""
        return writing.to_frame(self._source)

    @classmethod
    def from_frame(cls, frame: object) -> "Moments":
        """Read what `to_frame` or the query of `moments_sql` gave, or several of those stacked.

        `frame` is any source: a frame, a DuckDB relation or paths. The order of its rows, the
        case of its names and any further columns do not matter.
        """
        journal = Journal()
        table = cls(reading.from_frame(open_source(frame), journal))
        journal.raise_warnings()
        return table

    def tidy(self) -> pl.DataFrame:
        """`column, mean, std_dev`, weighted as in Stata's `summarize`."""
        source, contents = self._source, self._source.contents
        centres = deviations = np.full(contents.width, np.nan)
        if source.rows:
            centres = means(source.parts)
            squares = np.maximum(np.diag(gram_about(source.parts, centres)), 0)
            count = squares[0] if contents.request.weights_count_rows else source.rows
            if count > 1:
                deviations = np.sqrt(squares / squares[0] * count / (count - 1))
        table = {"column": self.columns, "mean": centres[1:], "std_dev": deviations[1:]}
        return pl.DataFrame(table, nan_to_null=True)

    def summary(self) -> Report:
        """The printed table."""
        source, contents, tidy = self._source, self._source.contents, self.tidy()
        covariances = ["unadjusted", *["robust"] * contents.robust]
        for number, name in enumerate(contents.clusters):
            count = pl.concat([part.keys[:, number] for part in source.parts]).n_unique()
            covariances.append(f"clustered by {name} ({count:,})")
        facts = {
            "Rows": f"{source.rows:,}" + f", and {source.dropped:,} dropped" * bool(source.dropped),
            "Weights": weights_in_words(contents.request),
            "Covariances": ", ".join(covariances),
        }
        rows = [list(map(cells.of_any_kind, row)) for row in tidy.iter_rows()]
        grid = Grid(["", "Mean", "Std. dev."], [Block(rows)])
        return report(Page("Moment table", [grid], cells.given(facts)), tidy)
