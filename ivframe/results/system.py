"""The object that an estimator of several equations returns."""

import numpy as np
import polars as pl

from ivframe.arrays import Booleans
from ivframe.errors import NotApplicableError
from ivframe.estimators import Findings, SystemEstimate
from ivframe.journal import Journal
from ivframe.report import frames
from ivframe.report.layout import Report
from ivframe.report.summary import Heading, system_summary
from ivframe.results.fit import Fit
from ivframe.results.tables import TestResult


class SystemFit(Fit):
    """A fitted system, as `sureg`, `suregub` and `reg3` return it.

    Print it for the table. In `coef`, `se`, `vcov()` and hypotheses a name is `[equation]term`.
    """

    def __init__(self, estimate: SystemEstimate, heading: Heading, journal: Journal) -> None:
        steps = next(iter(estimate.equations.values())).steps
        super().__init__(estimate.coefficients, steps, journal)
        self._estimate = estimate
        self._heading = heading

    @property
    def true_se(self) -> dict[str, float]:
        """The same as `se`, except where the pairwise method misreports its own variance."""
        return self._by_name(self._estimate.true_errors)

    def glance(self) -> pl.DataFrame:
        """One row of statistics for each `equation`. Those that do not apply are null."""
        equations = self._estimate.equations
        rows = pl.concat(map(frames.glance_frame, equations.values()))
        return rows.insert_column(0, pl.Series("equation", list(equations)))

    def sigma(self, correlation: bool = False) -> pl.DataFrame:
        """The covariance, or the correlation, of the residuals that weighted the estimate."""
        names, matrix = list(self._estimate.equations), self._estimate.sigma
        return frames.matrix_frame(names, matrix, correlation=correlation, first="equation")

    def independence(self) -> TestResult:
        """Breusch and Pagan's test that the equations' errors are uncorrelated."""
        if self._estimate.independence is None:
            raise NotApplicableError("A test of independence needs at least two equations.")
        notes = []
        if self._estimate.covariance != "unadjusted":
            notes = ["Unlike the fit's standard errors, this assumes that the rows are i.i.d."]
        null = "the equations' errors are uncorrelated"
        tests = {"breusch_pagan": self._estimate.independence}
        return TestResult(Findings("Test of independence", null, dict(tests), notes))

    def summary(self, level: float = 0.95) -> Report:
        """The printed table, as text that also shows as HTML in a notebook."""
        return system_summary(self._heading, self._estimate, self.tidy(level), level)

    def _warn_of(self, involved: Booleans) -> list[str]:
        equations = np.array([name.equation for name in self._coefficients.names.all])
        journal = Journal()
        if self._estimate.ignores_correlation and any(len(set(equations[i])) > 1 for i in involved):
            journal.warn(
                'As in Stata, method="2sls" takes the equations to be uncorrelated, which this '
                'relies on. Across equations, use vcov="robust" or method="3sls".'
            )
        journal.raise_warnings()
        return journal.warnings
