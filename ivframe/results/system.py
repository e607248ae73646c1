"""The object that an estimator of several equations returns."""

from collections.abc import Callable

import numpy as np
import polars as pl

from ivframe import arguments as checks
from ivframe.arrays import Booleans
from ivframe.diagnostics.battery import run_each
from ivframe.diagnostics.overid import system_overid
from ivframe.errors import NotApplicableError
from ivframe.estimators import Findings, SolvedSystem
from ivframe.journal import Journal
from ivframe.report import frames
from ivframe.report.printout import Report
from ivframe.report.summary import system_summary
from ivframe.results.averaging import Averaging
from ivframe.results.live import Live
from ivframe.results.tests import Diagnostics, TestResult
from ivframe.saving import Record


class SystemFit(Averaging):
    """A fitted system, as `sureg`, `suregub` and `reg3` return it.

    Print it for the table. In `coef`, `se`, `vcov()` and hypotheses a name is `[equation]term`.
    """

    def __init__(self, record: Record, live: Live | None, /) -> None:
        super().__init__(record, live)
        assert record.system
        self._estimate = record.system

    @property
    def true_se(self) -> dict[str, float]:
        """The same as `se`, except where the pairwise method misreports its own variance."""
        return self._by_name(self._estimate.true_errors)

    def glance(self) -> pl.DataFrame:
        """One row of statistics for each `equation`. Those that do not apply are null."""
        equations = self._estimate.equations
        rows = frames.glance_frame(list(equations.values()))
        return rows.insert_column(0, pl.Series("equation", list(equations)))

    def sigma(self, correlation: bool = False) -> pl.DataFrame:
        """The covariance, or the correlation, of the residuals that weighted the estimate."""
        names, matrix = list(self._estimate.equations), self._estimate.sigma
        return frames.matrix_frame(names, matrix, correlation=correlation, first="equation")

    def independence(self) -> TestResult:
        """Breusch and Pagan's test that the equations' errors are uncorrelated."""
        return TestResult(self._independence())

    def overid(self, *, force_weights: bool = False) -> TestResult:
        """Hansen's J of the whole system, after three-stage least squares."""
        checks.check_switch("force_weights", force_weights)
        return TestResult(self._overid(force_weights))

    def diagnostics(self) -> Diagnostics:
        """The test of independence and, after `reg3`, that of overidentification."""
        self._require_no_survey("diagnostics()")
        families: dict[str, Callable[[], Findings]] = {"independence": self._independence}
        if self._estimate.instruments:
            families["overid"] = lambda: self._overid(force_weights=False)
        return Diagnostics(*run_each(families))

    def summary(self, level: float = 0.95) -> Report:
        """The printed table, as text that also shows as HTML in a notebook."""
        return system_summary(self._record.heading, self._estimate, self.tidy(level), level)

    def _independence(self) -> Findings:
        self._require_no_survey("independence()")
        if self._estimate.independence is None:
            raise NotApplicableError("A test of independence needs at least two equations.")
        notes = []
        if not self._record.heading.is_model_based:
            notes = ["Unlike the fit's standard errors, Breusch-Pagan assumes i.i.d. rows."]
        tests = {"breusch_pagan": self._estimate.independence}
        return Findings(
            "Test of independence", "the equations' errors are uncorrelated", tests, notes
        )

    def _overid(self, force_weights: bool) -> Findings:
        self._require_no_survey("overid()")
        solved = self._require_live("overid()").solved
        assert isinstance(solved, SolvedSystem)
        return self._again(lambda: system_overid(solved, force_weights))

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
