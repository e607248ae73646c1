"""The estimators of one linear equation."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Unpack

from ivframe import arguments as checks
from ivframe.api.binding import make_request
from ivframe.api.checking import check_options, iteration_limits
from ivframe.api.covariances import Covariances, covariances
from ivframe.api.grouping import fitted
from ivframe.api.loading import recorded
from ivframe.api.options import CommonOptions, Vcov
from ivframe.api.running import running
from ivframe.api.weighting import inherits_weights
from ivframe.diagnostics.applicability import require_endogenous
from ivframe.diagnostics.reduced_form import reduced_form
from ivframe.engine import Sample, with_sample
from ivframe.errors import (
    IdentificationError,
    IvframeError,
    OptionError,
    TooManyLevelsError,
    listing,
)
from ivframe.estimators import (
    LIML,
    OLS,
    TSLS,
    Cue,
    Gmm,
    LinearEstimator,
    Solved,
    fit_linear,
    linear_batcher,
    posed,
)
from ivframe.formula import Model, has_two_parts
from ivframe.journal import Journal
from ivframe.report.summary import Heading, weights_in_words
from ivframe.results import FirstStage, LinearFit, first_stage_of, parts_of
from ivframe.sources import Source


@recorded
def ols(source: object, model: str, **options: Unpack[CommonOptions]) -> LinearFit:
    """Least squares, with t and F tests unless `small=False`.

    `source` and the options are those of `tsls`. The model has no endogenous regressor.
    """
    check_options(ols, options)
    return _fit("ols", OLS, source, model, options, covariances(options, "unadjusted"))


@recorded
def tsls(source: object, model: str, **options: Unpack[CommonOptions]) -> LinearFit:
    """Two-stage least squares, as Stata's `ivregress 2sls`.

    Args:
        source: a polars DataFrame or LazyFrame, a path, glob or list of paths (Parquet, CSV,
            Arrow IPC, Stata, Excel), a DuckDB relation, a Spark DataFrame, a pandas frame, an
            Arrow table or a `Moments`.
        model: `"y ~ x + [d ~ z]"`, `"y ~ x | d ~ z"` or `"y x (d = z)"`; or the dependent
            variable, with `exog=`, `endog=` and `instruments=`.
        intercept: False leaves it out.
        absorb: fixed effects, such as `["firm", "industry^year"]`; the same as after `|`.
        vcov: `"unadjusted"` (the default), `"robust"`, `Cluster`, `HAC`, `DriscollKraay` or
            `Survey`.
        cluster: one or two columns; short for `vcov=Cluster(...)`.
        small: finite-sample factors, with t and F tests.
        weights: a column of weights.
        weight_type: `"analytic"`, `"frequency"`, `"probability"` or `"importance"`.
        where: the rows to use, as text or a polars expression. It applies after lags are taken.
        time, panel: the columns that lags and HAC go by.
        time_step: an integer, a duration such as `"1mo"`, or `"observed"`.
        by: columns whose groups are fitted apart. The result is then a `GroupedFit`.
        compute: `"auto"`, `"sql"` or `"arrow"`. The results agree.
        progress: True or False forces the progress bar on or off.
    """
    check_options(tsls, options)
    estimator = TSLS
    return _fit("tsls", estimator, source, model, options, covariances(options, "unadjusted"))


@recorded
def liml(
    source: object,
    model: str,
    *,
    fuller: float | None = None,
    kappa: float | None = None,
    **options: Unpack[CommonOptions],
) -> LinearFit:
    """Limited-information maximum likelihood, as Stata's `ivregress liml`.

    Args:
        fuller: Fuller's constant a, which takes a / (N - L) off LIML's kappa.
        kappa: a fixed k for the k-class estimator.

    `source`, `model` and the other options are those of `tsls`.
    """
    check_options(liml, options)
    if fuller is not None and kappa is not None:
        raise OptionError("fuller= adjusts LIML's kappa and kappa= replaces it. Give only one.")
    if kappa is not None:
        estimator = replace(
            LIML, title="k-class estimator", fuller=None, kappa=checks.check_number("kappa", kappa)
        )
    elif fuller is not None:
        fuller = checks.check_number("fuller", fuller, least=0)
        estimator = replace(LIML, title=f"Fuller's LIML (a = {fuller:g})", fuller=fuller)
    else:
        estimator = LIML
    return _fit("liml", estimator, source, model, options, covariances(options, "unadjusted"))


@recorded
def gmm(
    source: object,
    model: str,
    *,
    iterate: bool = False,
    center: bool = False,
    wmatrix: Vcov | None = None,
    sandwich: bool | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    **options: Unpack[CommonOptions],
) -> LinearFit:
    """Efficient GMM, robust by default.

    Args:
        iterate: update the weight matrix until the estimates settle, not just once.
        center: subtract the moments' mean before estimating their covariance.
        wmatrix: the weight matrix, with the values of `vcov`. The one left out follows the other.
        sandwich: True always gives the sandwich covariance, as Stata's `ivregress gmm` does. By
            default it is used only when `wmatrix` and `vcov` differ, as in `ivreg2`.
        max_iter, tol: with `iterate`, the most iterations (200), and the step in standard errors
            at which to stop (1e-8).

    `source`, `model` and the other options are those of `tsls`.
    """
    check_options(gmm, options)
    checks.check_switch("center", center)
    checks.check_switch("sandwich", sandwich, optional=True)
    limits = iteration_limits(iterate, max_iter, tol)
    chosen = covariances(options, "robust", wmatrix)
    differ = chosen.vcov != chosen.wmatrix
    if differ and sandwich is not None and not sandwich:
        raise OptionError("When wmatrix= and vcov= differ, only the sandwich covariance is valid.")
    estimator = Gmm(
        "Iterated GMM" if limits else "Two-step GMM", limits, center, differ or bool(sandwich)
    )
    return _fit("gmm", estimator, source, model, options, chosen)


@recorded
def cue(
    source: object,
    model: str,
    *,
    center: bool = False,
    start: Mapping[str, float] | Sequence[float] | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    **options: Unpack[CommonOptions],
) -> LinearFit:
    """Continuously updated GMM, robust by default. `vcov` is also the weight matrix.

    Args:
        center: subtract the moments' mean before estimating their covariance.
        start: one more starting point for the search, by term or in the order of `coef`.
        max_iter, tol: the most iterations (200), and the step in standard errors at which to
            stop (1e-8).

    `source`, `model` and the other options are those of `tsls`.
    """
    check_options(cue, options)
    checks.check_switch("center", center)
    estimator = Cue(checks.starting_values(start), checks.limits(max_iter, tol), center)
    return _fit("cue", estimator, source, model, options, covariances(options, "robust"))


@inherits_weights
def first_stage(
    source: object, model: str, *, force_nonrobust: bool = False, **options: Unpack[CommonOptions]
) -> FirstStage[LinearFit]:
    """The strength of the instruments, before any fit. It is the same as `fit.first_stage()`.

    `source`, `model` and the other options are those of `tsls`.
    """
    check_options(first_stage, options)
    checks.check_switch("force_nonrobust", force_nonrobust)
    chosen, journal = covariances(options, "unadjusted"), Journal(options.get("progress"))
    data, request = make_request(
        "first_stage", source, model, options, chosen, journal, is_two_part=has_two_parts(model)
    )
    if request.survey:
        raise OptionError("first_stage is not defined under iv.Survey. Cluster on the PSUs.")

    def examine(sample: Sample) -> FirstStage[LinearFit]:
        problem, (family,) = posed(sample, [chosen.vcov], journal)
        require_endogenous(problem, "first_stage()")
        form = reduced_form(problem, family)
        return first_stage_of(form, family, journal.progress, force_nonrobust)

    with running(request, chosen, journal):
        found = with_sample(data, request, journal, examine)
    journal.raise_warnings()
    return found


def _fit(
    kind: str,
    estimator: LinearEstimator,
    data: object,
    model: str,
    options: CommonOptions,
    chosen: Covariances,
) -> LinearFit:
    """`y ~ d + x | z + x` lists instruments if that model is identified, and else effects."""
    fit = partial(_fit_as_read, kind, estimator, data, model, options, chosen)
    if kind == "ols" or not has_two_parts(model):
        return fit(is_two_part=False)
    try:
        return fit(is_two_part=True)
    except (IdentificationError, TooManyLevelsError):
        with suppress(IvframeError):
            return fit(is_two_part=False)
        raise


def _fit_as_read(
    kind: str,
    estimator: LinearEstimator,
    data: object,
    model: str,
    options: CommonOptions,
    chosen: Covariances,
    *,
    is_two_part: bool,
) -> LinearFit:
    journal = Journal(options.get("progress"))
    source, request = make_request(
        kind, data, model, options, chosen, journal, is_two_part=is_two_part
    )
    (equation,) = request.models
    if kind == "ols" and equation.endogenous:
        endogenous = listing(term.label for term in equation.endogenous)
        raise equation.endogenous[0].place.error(
            f"ols uses no instruments, but {endogenous} is marked endogenous. Use tsls, or make it "
            "an ordinary regressor."
        )
    if kind != "ols" and not equation.endogenous:
        journal.warn(_nothing_is_instrumented(kind, equation))
    small = options.get("small")
    small = kind == "ols" if small is None else bool(small)

    def one(rows: Source, journal: Journal) -> LinearFit:
        def solve(sample: Sample) -> Solved:
            problem, families = posed(sample, [chosen.vcov, chosen.wmatrix], journal)
            return fit_linear(estimator, problem, families, small, journal)

        return _result(with_sample(rows, request, journal, solve), estimator, chosen, journal)

    batcher = linear_batcher(estimator, chosen.vcov, chosen.wmatrix, small)
    title = (estimator if equation.endogenous else OLS).title
    return fitted(source, request, options, chosen, journal, one, batcher, title=title)


def _nothing_is_instrumented(kind: str, model: Model) -> str:
    message = f"Nothing is instrumented, so {kind} gives ordinary least squares. "
    if model.absorbed:
        effects = listing("^".join(column.name for column in each) for each in model.absorbed)
        message += f"It absorbs {effects} as fixed effects: a bar means the same as absorb=. "
    return message + "To instrument d by z, write y ~ x + [d ~ z]. If OLS is meant, use ols."


def _result(
    solved: Solved, estimator: LinearEstimator, chosen: Covariances, journal: Journal
) -> LinearFit:
    request = solved.problem.sample.request
    is_instrumented = len(solved.problem.terms) > solved.problem.n_exogenous
    heading = Heading(
        estimator=(estimator if is_instrumented else OLS).title,
        dependent=request.models[0].dependent.label,
        covariance=solved.vcov.description,
        weight_matrix=solved.wmatrix.description if isinstance(estimator, Gmm | Cue) else None,
        weights=weights_in_words(request),
        j_name="Sargan's test" if chosen.wmatrix == "unadjusted" else "Hansen's J",
        notes=journal.notes,
        is_model_based=solved.vcov.is_unadjusted,
        is_sandwich=isinstance(estimator, Gmm) and estimator.sandwich,
        is_centred=estimator.center,
    )
    return LinearFit(*parts_of(solved, heading, journal))
