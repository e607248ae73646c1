"""The object that `probit` returns."""

from collections.abc import Callable
from functools import partial

import polars as pl

from ivframe import arguments as checks
from ivframe.covariance import family_of
from ivframe.diagnostics import applicability
from ivframe.diagnostics import probit as tests
from ivframe.diagnostics.battery import run_each
from ivframe.diagnostics.reduced_form import reduced_form
from ivframe.engine import SharedScan
from ivframe.estimators import Findings, SolvedProbit
from ivframe.estimators.likelihood.probit import LNSIGMA
from ivframe.postestimation.probit import ProbitPredictor
from ivframe.report import frames
from ivframe.report.printout import Report
from ivframe.report.probit import probit_glance, probit_summary
from ivframe.results.averaging import Averaging
from ivframe.results.first_stage import FirstStage
from ivframe.results.linear import LinearFit, first_stage_of
from ivframe.results.live import Live
from ivframe.results.tests import Diagnostics, TestResult
from ivframe.saving import Record


class ProbitFit(Averaging):
    """A fitted probit. In `coef`, `se`, `vcov()` and hypotheses a name is `[equation]term`.

    The equations are the outcome's, `lnsigma`, each first stage, and `ancillary`.
    """

    def __init__(self, record: Record, live: Live | None, /) -> None:
        super().__init__(record, live)
        assert record.probit
        self._estimate = record.probit

    @property
    def history(self) -> pl.DataFrame:
        """Each Newton step's log-likelihood (`objective`) and size in standard errors."""
        return frames.history_frame(self._estimate.steps)

    def glance(self) -> pl.DataFrame:
        """One row: the counts, the log-likelihoods, their criteria and `min_eigenvalue`."""
        return probit_glance(self._estimate)

    def summary(
        self, level: float = 0.95, *, first_stages: bool = True, ancillary: bool = True
    ) -> Report:
        """The printed table, with or without the first stages and the ancillary parameters."""
        checks.check_switch("first_stages", first_stages)
        checks.check_switch("ancillary", ancillary)
        heading, tidy = self._record.heading, self.tidy(level)
        return probit_summary(heading, self._estimate, tidy, level, first_stages, ancillary)

    def diagnostics(self) -> Diagnostics:
        """Those that apply of the overall, endogeneity, overid, variance and normality tests."""
        estimate = self._estimate
        families: dict[str, Callable[[], Findings]] = {}
        for name in ("overall", "endogeneity", "overid", "heteroskedasticity", "normality"):
            if name in estimate.tests:
                families[name] = partial(tests.from_estimates, estimate, name)
            elif name == "overid" and len(estimate.excluded) > len(estimate.endogenous) > 0:
                families[name] = partial(self._scanning, "diagnostics()", tests.overid)
            elif name == "normality" and not estimate.endogenous:
                families[name] = partial(self._scanning, "diagnostics()", tests.normality)
        footer = []
        if estimate.min_eigenvalue is not None:
            footer = [("Cragg-Donald statistic", f"{estimate.min_eigenvalue:.4f}")]
        return Diagnostics(*run_each(families), footer=footer, is_grouped=False)

    def endogeneity(self) -> TestResult:
        """The Wald test that the first stages' errors are uncorrelated with the outcome's."""
        applicability.require_endogenous_in(self._estimate.endogenous, "endogeneity()")
        return TestResult(tests.from_estimates(self._estimate, "endogeneity"))

    def overid(self) -> TestResult:
        """The score test that the instruments are rightly excluded."""
        return TestResult(self._scanning("overid()", tests.overid))

    def first_stage(self, *, force_nonrobust: bool = False) -> FirstStage[LinearFit]:
        """The strength of the instruments, from least squares, as `iv.first_stage` gives it."""
        checks.check_switch("force_nonrobust", force_nonrobust)
        self._require_no_survey("first_stage()")
        applicability.require_endogenous_in(self._estimate.endogenous, "first_stage()")
        solved, journal = self._solved("first_stage()"), self._journal()
        problem, choice = solved.problem.mean, solved.choice if solved.vcov else "unadjusted"
        family = family_of(choice, problem.sample, journal)
        form = problem.sample.again(journal, reduced_form(problem, family, SharedScan()))
        return first_stage_of(form, family, journal.progress, force_nonrobust)

    @property
    def _is_main(self) -> pl.Expr:
        return pl.col("equation").is_in([self._record.equations[0].name, LNSIGMA])

    @property
    def _predictor(self) -> ProbitPredictor:
        record = self._record
        return ProbitPredictor(self._coefficients, record.equations, None, None, self._estimate)

    def _columns(
        self, level: float = 0.95
    ) -> list[tuple[str | None, pl.DataFrame, dict[str, object]]]:
        is_outcome = pl.col("equation") == self._record.equations[0].name
        named = pl.when(is_outcome).then("term").otherwise(frames.FULL_NAME)
        tidy = self.tidy(level).with_columns(term=named, is_main=self._is_main)
        return [(None, tidy, self.glance().row(0, named=True))]

    def _solved(self, test: str) -> SolvedProbit:
        solved = self._require_live(test).solved
        assert isinstance(solved, SolvedProbit)
        return solved

    def _scanning(self, name: str, test: Callable[[SolvedProbit], Findings]) -> Findings:
        solved = self._solved(name)
        return self._again(lambda: test(solved))
