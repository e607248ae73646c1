"""The object that a linear estimator returns."""

import polars as pl

from ivframe.estimators import Estimate
from ivframe.journal import Journal
from ivframe.report import frames
from ivframe.report.layout import Report
from ivframe.report.summary import Heading, linear_summary
from ivframe.results.fit import Fit


class LinearFit(Fit):
    """A fitted linear model, as `ols`, `tsls`, `liml`, `gmm` and `cue` return it.

    Print it for the table. It holds none of the data's rows.
    """

    def __init__(self, estimate: Estimate, heading: Heading, journal: Journal) -> None:
        super().__init__(estimate.coefficients, estimate.statistics.steps, journal)
        self._estimate = estimate
        self._heading = heading

    def glance(self) -> pl.DataFrame:
        """One row of statistics about the whole fit. Those that do not apply are null."""
        return frames.glance_frame(self._estimate.statistics)

    def moment_cov(self) -> pl.DataFrame:
        """S, the covariance of instrument times residual. After GMM, the S that weighted it."""
        return frames.matrix_frame(self._estimate.instruments, self._estimate.moment_covariance)

    def summary(self, level: float = 0.95) -> Report:
        """The printed table, as text that also shows as HTML in a notebook."""
        return linear_summary(self._heading, self._estimate, self.tidy(level), level)
