"""The estimators of several equations together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, Unpack

from ivframe import arguments as checks
from ivframe.api.binding import make_system_request
from ivframe.api.checking import check_options, iteration_limits
from ivframe.api.covariances import covariances
from ivframe.api.grouping import fitted
from ivframe.api.loading import recorded
from ivframe.api.options import CommonOptions
from ivframe.engine import with_system
from ivframe.errors import OptionError, require_choice
from ivframe.estimators import SystemEstimator, fit_system, system_batcher
from ivframe.journal import Journal
from ivframe.report.summary import Heading, weights_in_words
from ivframe.results import SystemFit, parts_of
from ivframe.sources import Source

System = str | Sequence[str] | Mapping[str, str]
Constraints = str | Sequence[str] | None

SYSTEM_ITERATIONS = 1_000


@recorded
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
) -> SystemFit:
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
    check_options(sureg, options)
    checks.check_switch("dfk", dfk)
    estimator = _estimator("seemingly unrelated regression", iterate, constraints, max_iter, tol)
    return _fit("sureg", replace(estimator, dfk=dfk), source, model, options)


@recorded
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
) -> SystemFit:
    """Seemingly unrelated regression in which each equation keeps all its own rows.

    Args:
        method: `"pairwise"` is Baum and Schaffer's (2009) estimator, which warns when its
            standard errors are off by over 10%. `"gls"` is exact feasible GLS.
        iterate: with `"gls"`, Gaussian maximum likelihood.

    `source`, `model` and the other options are those of `sureg`.
    """
    check_options(suregub, options)
    require_choice("method", method, ("pairwise", "gls"))
    title = f"SUR on unbalanced data ({'GLS' if method == 'gls' else 'pairwise'})"
    estimator = _estimator(title, iterate, constraints, max_iter, tol)
    if iterate and method == "pairwise":
        raise OptionError('The pairwise method does not iterate: iterate=True needs method="gls".')
    estimator = replace(estimator, is_pairwise=method == "pairwise")
    return _fit("suregub", estimator, source, model, options, own_samples=True)


@recorded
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
) -> SystemFit:
    """Three-stage least squares, as Stata's `reg3`.

    The dependent variables are endogenous, and every other regressor is an instrument.

    Args:
        endog: regressors that are endogenous too.
        instruments: instruments that are in no equation.
        method: `"2sls"` takes Sigma to be diagonal, and makes `small` and `dfk` default to True.

    `source`, `model` and the other options are those of `sureg`.
    """
    check_options(reg3, options)
    require_choice("method", method, ("3sls", "2sls"))
    checks.check_switch("dfk", dfk, optional=True)
    is_diagonal = method == "2sls"
    title = f"{'two' if is_diagonal else 'three'}-stage least squares"
    estimator = _estimator(title, iterate, constraints, max_iter, tol)
    estimator = replace(estimator, dfk=is_diagonal if dfk is None else dfk, is_diagonal=is_diagonal)
    return _fit("reg3", estimator, source, model, options, instrumented=True)


def _estimator(
    title: str, iterate: bool, constraints: Constraints, max_iter: int | None, tol: float | None
) -> SystemEstimator:
    limits = iteration_limits(iterate, max_iter, tol, SYSTEM_ITERATIONS)
    title = f"Iterated {title}" if iterate else title[0].upper() + title[1:]
    return SystemEstimator(
        title, checks.texts("constraints=", [constraints], optional=True), limits
    )


def _fit(
    name: str,
    estimator: SystemEstimator,
    data: object,
    model: System,
    options: CommonOptions,
    *,
    own_samples: bool = False,
    instrumented: bool = False,
) -> SystemFit:
    chosen, journal = covariances(options, "unadjusted"), Journal(options.get("progress"))
    source, request = make_system_request(
        name, data, model, options, chosen, journal, instrumented=instrumented
    )
    request = replace(request, own_samples=own_samples)
    small = estimator.is_diagonal if options.get("small") is None else bool(options["small"])

    def one(rows: Source, journal: Journal) -> SystemFit:
        solved = with_system(
            rows,
            request,
            journal,
            lambda sample: fit_system(estimator, sample, chosen.vcov, small, journal),
        )
        labels = [each.dependent.label for each in request.models]
        heading = Heading(
            estimator=estimator.title,
            dependent=f"{labels[0]}, for each {request.panel}" if request.is_long else None,
            covariance=solved.estimate.covariance,
            weights=weights_in_words(request),
            notes=journal.notes,
            is_model_based=chosen.vcov == "unadjusted",
            has_dfk=estimator.dfk,
        )
        return SystemFit(*parts_of(solved, heading, journal))

    batcher = system_batcher(estimator, chosen.vcov, small)
    return fitted(source, request, options, chosen, journal, one, batcher, title=estimator.title)
