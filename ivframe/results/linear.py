"""The object that a linear estimator returns."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import polars as pl

from ivframe import arguments as checks
from ivframe.covariance import Family
from ivframe.diagnostics import applicability
from ivframe.diagnostics.battery import Prepare, run_all
from ivframe.diagnostics.breaks import structural_break
from ivframe.diagnostics.endogeneity import endogeneity
from ivframe.diagnostics.first_stage import strength
from ivframe.diagnostics.overid import overid, saved_j
from ivframe.diagnostics.reduced_form import ReducedForm, reduced_form
from ivframe.diagnostics.weak_robust import weak_robust
from ivframe.engine import SharedScan, TimeValue
from ivframe.errors import NotApplicableError, OptionError
from ivframe.estimators import Coefficients, Findings, Solved, fit_first_stage
from ivframe.estimators.linear.problem import Problem
from ivframe.journal import Journal
from ivframe.report import frames
from ivframe.report.printout import Report
from ivframe.report.summary import Heading, linear_summary, weights_in_words
from ivframe.results.averaging import Averaging
from ivframe.results.first_stage import FirstStage
from ivframe.results.live import Live, parts_of
from ivframe.results.tests import BreakResult, Diagnostics, TestResult, WeakRobustResult
from ivframe.saving import Record

_TRIM = 0.15


class LinearFit(Averaging):
    """A fitted linear model, as `ols`, `tsls`, `liml`, `gmm` and `cue` return it.

    Print it for the table. It copies no rows, but refers to its source for the tests that scan.
    """

    def __init__(self, record: Record, live: Live | None, /) -> None:
        super().__init__(record, live)
        assert record.linear
        self._estimate = record.linear
        self._form: ReducedForm | None = None

    def glance(self) -> pl.DataFrame:
        """One row of statistics about the whole fit. Those that do not apply are null."""
        return frames.glance_frame([self._estimate.statistics])

    def moment_cov(self) -> pl.DataFrame:
        """S, the covariance of instrument times residual. After GMM, the S that weighted it."""
        return frames.matrix_frame(self._estimate.instruments, self._estimate.moment_covariance)

    def fixed_effects(self) -> pl.DataFrame:
        """`effect`, the columns that it goes by, and each level's `estimate`.

        In each connected set of levels, the first of every effect but the largest is zero.
        """
        if not (effects := self._record.setting.effects):
            raise NotApplicableError("This fit absorbs no effects, as y ~ x | firm would.")
        return frames.effects_frame(effects)

    def summary(self, level: float = 0.95) -> Report:
        """The printed table, as text that also shows as HTML in a notebook."""
        return linear_summary(self._record.heading, self._estimate, self.tidy(level), level)

    def diagnostics(self) -> Diagnostics:
        """The tests of endogeneity, overidentification and the first stage that apply."""
        solved = self._solved("diagnostics()")
        if len(solved.problem.terms) == solved.problem.n_exogenous:
            return Diagnostics({}, ["With no endogenous regressor, none of these tests applies."])

        def first_stage(scan: SharedScan) -> Callable[[], list[Findings]]:
            form, criterion = self._reduced_form(scan), solved.estimator.tests.stock_yogo
            return lambda: strength(form(), False, criterion).findings()

        families: dict[str, Prepare] = {
            "endogeneity": partial(endogeneity, solved),
            "overid": partial(overid, solved),
            "first_stage": first_stage,
        }
        return Diagnostics(*self._again(lambda: run_all(families)))

    def endogeneity(
        self,
        *terms: str | Iterable[str],
        prewhiten: int | None = None,
        force_weights: bool = False,
        force_nonrobust: bool = False,
    ) -> TestResult:
        """Test that endogenous `terms`, or all of them, are exogenous: Stata's `estat endogenous`.

        Args:
            prewhiten: the order of the VAR in the HAC score test (1).
            force_weights: compute it after analytic, probability or importance weights.
            force_nonrobust: give the tests for i.i.d. errors, whatever the covariance.
        """
        names = checks.texts("endogeneity", terms, optional=True)
        options = _test_options(prewhiten, force_weights, force_nonrobust)
        solved = self._solved("endogeneity()")
        return TestResult(self._again(lambda: endogeneity(solved, SharedScan(), names, *options)()))

    def overid(
        self,
        *,
        prewhiten: int | None = None,
        force_weights: bool = False,
        force_nonrobust: bool = False,
    ) -> TestResult:
        """Test the overidentifying restrictions: Stata's `estat overid`. See `endogeneity`."""
        options = _test_options(prewhiten, force_weights, force_nonrobust)
        self._require_no_survey("overid()")
        j, heading = self._estimate.statistics.j, self._record.heading
        is_plain = prewhiten is None and not force_nonrobust
        if self._live is None and j and is_plain and (wmatrix := heading.weight_matrix):
            weight_type = self._record.setting.weight_type
            return TestResult(saved_j(j, weight_type, force_weights, heading.covariance, wmatrix))
        solved = self._solved("overid()")
        return TestResult(self._again(lambda: overid(solved, SharedScan(), *options)()))

    def first_stage(self, *, force_nonrobust: bool = False) -> FirstStage["LinearFit"]:
        """The strength of the instruments: Stata's `estat firststage`, and `ivreg2`'s additions.

        Args:
            force_nonrobust: give the minimum eigenvalue and its critical values, which assume
                i.i.d. errors, whatever the covariance and weights.
        """
        checks.check_switch("force_nonrobust", force_nonrobust)
        solved = self._solved("first_stage()")
        applicability.require_endogenous(solved.problem, "first_stage()")
        form = self._again(self._reduced_form(SharedScan()))
        return first_stage_of(
            form,
            solved.vcov,
            self._journal().progress,
            force_nonrobust,
            solved.estimator.tests.stock_yogo,
        )

    def weak_robust(
        self, value: float | Mapping[str, float] = 0, level: float = 0.95
    ) -> WeakRobustResult:
        """Tests, and confidence sets at `level`, that stay valid under weak instruments.

        Args:
            value: the null for the endogenous coefficients: one number, or a dict by term.
        """
        problem, remarks = self._solved("weak_robust()").problem, Journal()
        applicability.require_endogenous(problem, "weak_robust()")
        applicability.require_residuals(problem, "weak_robust()")
        frames.check_level(level)
        values = checks.null_values(value, list(self.coef)[problem.n_exogenous :])
        form = self._reduced_form(SharedScan())
        inverted = self._again(lambda: weak_robust(form(), values, level, remarks))
        remarks.raise_warnings()
        return WeakRobustResult(
            inverted, level, self.tidy().select("term", "estimate", "std_error").row(-1)
        )

    def structural_break(
        self,
        at: TimeValue | Sequence[TimeValue] | None = None,
        trim: float = _TRIM,
        terms: str | Iterable[str] | None = None,
    ) -> BreakResult:
        """Test that the coefficients are stable over `time=`: `estat sbknown` and `sbsingle`.

        Args:
            at: the first time of each new regime. Without it, the date is unknown.
            trim: the share of observations at each end in which an unknown date is not sought.
            terms: the coefficients that may change (all of them).
        """
        self._require_coefficients("structural_break()")
        starts, names = checks.times(at), checks.texts("terms=", [terms], optional=True)
        if starts and trim != _TRIM:
            raise OptionError(
                "trim= limits the search for an unknown date. Leave out at= or trim=."
            )
        share, journal = checks.trimming(trim), self._journal()
        found = structural_break(self._solved("structural_break()"), starts, share, names, journal)
        return BreakResult(*found, str(self._record.setting.time))

    def _repeats(self, earlier: Coefficients) -> bool:
        """A file of release 1.0.0 did not count the constant of effects nested in clusters."""
        if super()._repeats(earlier):
            return True
        solved = self._live and self._live.solved
        if not (isinstance(solved, Solved) and solved.small):
            return False
        meat, statistics = solved.solution.meat, self._estimate.statistics
        df = statistics.nobs - meat.absorbed - statistics.n_params
        core = earlier.core * df / (df - meat.has_nested_effects)
        return super()._repeats(replace(earlier, core=core))

    def _solved(self, test: str) -> Solved:
        self._require_no_survey(test)
        solved = self._require_live(test).solved
        assert isinstance(solved, Solved)
        return solved

    def _reduced_form(self, scan: SharedScan) -> Callable[[], ReducedForm]:
        """It is kept, so only the first test that needs it asks for sums."""
        solved, known = self._solved("This"), self._form
        if known:
            return lambda: known
        asked = reduced_form(solved.problem, solved.vcov, scan)

        def form() -> ReducedForm:
            self._form = asked()
            return self._form

        return form


def first_stage_of(
    form: ReducedForm,
    family: Family,
    progress: bool | None,
    force_nonrobust: bool,
    criterion: str = "tsls_size",
) -> FirstStage[LinearFit]:
    regress = partial(_first_stage_fits, form.problem, family, progress)
    return FirstStage(strength(form, force_nonrobust, criterion), family.description, regress)


def _first_stage_fits(
    problem: Problem, family: Family, progress: bool | None
) -> dict[str, LinearFit]:
    sample, fits = problem.sample, {}
    for column in problem.terms[problem.n_exogenous :]:
        name, journal = sample.names[column], Journal(progress)
        solved = sample.again(journal, partial(fit_first_stage, problem, column, family, journal))
        weights = weights_in_words(sample.request)
        heading = Heading(
            "First-stage regression",
            name,
            family.description,
            weights,
            journal.notes,
            covariance_title=family.title,
            is_model_based=family.is_unadjusted,
        )
        fits[name] = LinearFit(*parts_of(solved, heading, journal))
        journal.raise_warnings()
    return fits


def _test_options(
    prewhiten: int | None, force_weights: bool, force_nonrobust: bool
) -> tuple[int | None, bool, bool]:
    checks.check_switch("force_weights", force_weights)
    checks.check_switch("force_nonrobust", force_nonrobust)
    order = None if prewhiten is None else checks.check_count("prewhiten", prewhiten)
    return order, force_weights, force_nonrobust
