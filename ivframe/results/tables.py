"""Results that are one table: of tests, or of combinations of coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import polars as pl

from ivframe.estimators import Findings
from ivframe.postestimation import Combined
from ivframe.report import cells, frames
from ivframe.report.layout import Block, Grid, Page, Report, report
from ivframe.report.tests import findings_page


class Printed(ABC):
    """Prints as its `summary()`, and shows as HTML in a notebook."""

    @abstractmethod
    def summary(self) -> Report: ...

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class TestResult(Printed):
    """Tests of one null hypothesis."""

    def __init__(self, findings: Findings, footer: Sequence[tuple[str, str]] = ()) -> None:
        self._findings, self._footer = findings, footer

    def tidy(self) -> pl.DataFrame:
        """`test, statistic, df, df_denom, p_value`. A test with `df_denom` is an F."""
        return frames.tests_frame(self._findings.tests)

    def summary(self) -> Report:
        """The printed table."""
        page = findings_page(self._findings.title, [self._findings], self._footer)
        return report(page, self.tidy())


class Combinations(Printed):
    """Functions of a fit's coefficients, with their standard errors."""

    def __init__(self, title: str, combined: Combined) -> None:
        self._title, self._combined = title, combined

    def tidy(self, level: float = 0.95) -> pl.DataFrame:
        """One row for each combination, in the columns of a fit's `tidy()`."""
        combined = self._combined
        errors = np.sqrt(np.diag(combined.covariance))
        return frames.coefficient_frame(
            combined.labels, combined.values, errors, combined.df, level
        )

    def vcov(self, correlation: bool = False) -> pl.DataFrame:
        """The covariance, or the correlation, of the combinations."""
        combined = self._combined
        return frames.matrix_frame(combined.labels, combined.covariance, correlation=correlation)

    def summary(self, level: float = 0.95) -> Report:
        """The printed table."""
        tidy, header = self.tidy(level), cells.coefficient_header(self._combined.df, level)
        grid = Grid(header, [Block(cells.coefficient_rows(tidy))])
        return report(Page(self._title, [grid]), tidy)
