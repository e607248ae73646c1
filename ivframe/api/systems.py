"""The estimators of several equations together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self, Unpack

from ivframe import arguments as checks
from ivframe.api.binding import make_system_request
from ivframe.api.fitter import Fitter
from ivframe.api.options import CommonOptions, Covariances, covariances
from ivframe.api.run import estimator
from ivframe.catalogue import Flags
from ivframe.engine import Request, SystemSample
from ivframe.errors import OptionError, require_choice
from ivframe.estimators import Batcher, SystemEstimator, fit_system, system_batcher
from ivframe.journal import Journal
from ivframe.report.summary import Heading, weights_in_words
from ivframe.results import SystemFit, parts_of
from ivframe.sources import Source

System = str | Sequence[str] | Mapping[str, str]
Constraints = str | Sequence[str] | None

SYSTEM_ITERATIONS = 1_000
_FLAGS: Flags = {
    "iterate": ("switch", "update Sigma to convergence"),
    "constraints": ("texts", "such as '[y1]x = [y2]x'"),
    "max_iter": ("integer", "the most iterations (default: 1000)"),
    "tol": ("number", "the last step, in standard errors (default: 1e-8)"),
}
_DFK: Flags = {"dfk": ("on or off", "divide Sigma by N - K, not N")}
_EXAMPLE = (
    "'(y1 ~ x1) (y2 ~ x2)' or '(demand: q p income) (supply: q p cost)', or one formula with "
    "--panel and --time"
)


@estimator(
    summary="seemingly unrelated regression on complete rows",
    flags=_FLAGS | _DFK,
    without=["absorb", "keep_singletons", "endog", "instruments"],
    example=_EXAMPLE,
)
def sureg(
    source: object,
    model: System,
    *,
    iterate: bool = False,
    dfk: bool = False,
    constraints: Constraints = None,
    max_iter: int | None = None,
    tol: float | None = None,
    **options: Unpack[CommonOptions],
) -> Fitter[SystemFit]:
    """Seemingly unrelated regression on the rows that every equation has, as Stata's `sureg`.

    Args:
        model: a list of formulas, a dict of name to formula, or `"(y1 x1) (y2 x2)"`. One formula
            with `panel=` and `time=` gives an equation for each unit of a long table.
        iterate: update Sigma until it settles, which is Gaussian maximum likelihood.
        dfk: divide Sigma by sqrt((N - K_i)(N - K_j)), not by N.
        constraints: linear equalities, such as `"[y1]x = [y2]x"`, as `fit.test` reads them.
        max_iter, tol: with `iterate`, the most iterations (1,000), and the step in standard
            errors at which to stop (1e-8).

    `source` and the other options are those of `tsls`.
    """
    checks.check_switch("dfk", dfk)
    steps = _estimator("seemingly unrelated regression", iterate, constraints, max_iter, tol)
    return _SystemFitter.of(replace(steps, dfk=dfk), options)


@estimator(
    summary="seemingly unrelated regression on unbalanced data",
    flags=_FLAGS | {"method": (["pairwise", "gls"], "default: pairwise, as published")},
    without=["absorb", "keep_singletons", "endog", "instruments"],
    example=_EXAMPLE,
)
def suregub(
    source: object,
    model: System,
    *,
    method: Literal["pairwise", "gls"] = "pairwise",
    iterate: bool = False,
    constraints: Constraints = None,
    max_iter: int | None = None,
    tol: float | None = None,
    **options: Unpack[CommonOptions],
) -> Fitter[SystemFit]:
    """Seemingly unrelated regression in which each equation keeps all its own rows.

    Args:
        method: `"pairwise"` is Baum and Schaffer's (2009) estimator, which warns when its
            standard errors are off by over 10%. `"gls"` is exact feasible GLS.
        iterate: with `"gls"`, Gaussian maximum likelihood.

    `source`, `model` and the other options are those of `sureg`.
    """
    require_choice("method", method, ("pairwise", "gls"))
    title = f"SUR on unbalanced data ({'GLS' if method == 'gls' else 'pairwise'})"
    steps = _estimator(title, iterate, constraints, max_iter, tol)
    if iterate and method == "pairwise":
        raise OptionError('The pairwise method does not iterate: iterate=True needs method="gls".')
    steps = replace(steps, is_pairwise=method == "pairwise")
    return _SystemFitter.of(steps, options, own_samples=True)


@estimator(
    summary="three-stage least squares",
    flags=_FLAGS | _DFK | {"method": (["3sls", "2sls"], "default: 3sls")},
    without=["absorb", "keep_singletons"],
    example=_EXAMPLE,
)
def reg3(
    source: object,
    model: System,
    *,
    method: Literal["3sls", "2sls"] = "3sls",
    iterate: bool = False,
    dfk: bool | None = None,
    constraints: Constraints = None,
    max_iter: int | None = None,
    tol: float | None = None,
    **options: Unpack[CommonOptions],
) -> Fitter[SystemFit]:
    """Three-stage least squares, as Stata's `reg3`.

    The dependent variables are endogenous, and every other regressor is an instrument.

    Args:
        endog: regressors that are endogenous too.
        instruments: instruments that are in no equation.
        method: `"2sls"` takes Sigma to be diagonal, and makes `small` and `dfk` default to True.

    `source`, `model` and the other options are those of `sureg`.
    """
    require_choice("method", method, ("3sls", "2sls"))
    checks.check_switch("dfk", dfk, optional=True)
    is_diagonal = method == "2sls"
    title = f"{'two' if is_diagonal else 'three'}-stage least squares"
    steps = _estimator(title, iterate, constraints, max_iter, tol)
    steps = replace(steps, dfk=is_diagonal if dfk is None else dfk, is_diagonal=is_diagonal)
    return _SystemFitter.of(steps, options, is_instrumented=True)


def _estimator(
    title: str, iterate: bool, constraints: Constraints, max_iter: int | None, tol: float | None
) -> SystemEstimator:
    limits = checks.iteration_limits(iterate, max_iter, tol, SYSTEM_ITERATIONS)
    title = f"Iterated {title}" if iterate else title[0].upper() + title[1:]
    return SystemEstimator(
        title, checks.texts("constraints=", [constraints], optional=True), limits
    )


@dataclass(frozen=True)
class _SystemFitter(Fitter[SystemFit]):
    """The fitter of a system. With `own_samples`, an equation keeps the rows that others lack."""

    method: SystemEstimator
    covariances: Covariances
    small: bool
    own_samples: bool = False
    is_instrumented: bool = False

    @classmethod
    def of(cls, method: SystemEstimator, options: CommonOptions, **kind: bool) -> Self:
        small = method.is_diagonal if options.get("small") is None else bool(options["small"])
        return cls(method, covariances(options, "unadjusted"), small, **kind)

    def bind(
        self, name: str, data: object, model: object, options: CommonOptions, journal: Journal
    ) -> tuple[Source, Request]:
        source, request = make_system_request(
            name, data, model, options, self.covariances, journal, instrumented=self.is_instrumented
        )
        return source, replace(request, own_samples=self.own_samples)

    def fit(self, system: SystemSample, journal: Journal) -> SystemFit:
        solved = fit_system(self.method, system, self.covariances.vcov, self.small, journal)
        request = system.equations[0].backend.request
        outcome = request.models[0].dependent.label
        heading = Heading(
            estimator=self.method.title,
            dependent=f"{outcome}, for each {request.panel}" if request.is_long else None,
            covariance=solved.estimate.covariance,
            weights=weights_in_words(request),
            notes=journal.notes,
            covariance_title=solved.vcov.title if solved.vcov else None,
            is_model_based=solved.vcov is None,
            has_dfk=self.method.dfk,
        )
        return SystemFit(*parts_of(solved, heading, journal))

    def title(self, request: Request) -> str:
        return self.method.title

    def batcher(self) -> Batcher | None:
        return system_batcher(self.method, self.covariances.vcov, self.small)
