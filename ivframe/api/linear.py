"""The estimators of one linear equation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Unpack

from ivframe import arguments as checks
from ivframe.api.fitter import Fitter
from ivframe.api.linear_fitter import LinearFitter
from ivframe.api.options import CommonOptions, Vcov
from ivframe.api.run import estimator
from ivframe.catalogue import Flags
from ivframe.errors import OptionError
from ivframe.estimators import LIML, OLS, TSLS, Cue, Gmm
from ivframe.results import LinearFit

_OF_GMM: Flags = {
    "center": ("switch", "centre the moments"),
    "max_iter": ("integer", "the most iterations (default: 200)"),
    "tol": ("number", "the last step, in standard errors (default: 1e-8)"),
}


@estimator(summary="least squares")
def ols(source: object, model: str, **options: Unpack[CommonOptions]) -> Fitter[LinearFit]:
    """Least squares, with t and F tests unless `small=False`.

    `source` and the options are those of `tsls`. The model has no endogenous regressor.
    """
    return LinearFitter.of(OLS, model, options, uses_instruments=False)


@estimator(summary="two-stage least squares")
def tsls(source: object, model: str, **options: Unpack[CommonOptions]) -> Fitter[LinearFit]:
    """Two-stage least squares, as Stata's `ivregress 2sls`.

    Args:
        source: a polars DataFrame or LazyFrame, a path, glob or list of paths (Parquet, CSV,
            Arrow IPC, Stata, Excel), a DuckDB relation, a Spark DataFrame, a pandas frame, an
            Arrow table or a `Moments`.
        model: `"y ~ x + [d ~ z]"`, `"y ~ x | d ~ z"` or `"y x (d = z)"`; or the dependent
            variable, with `exog=`, `endog=` and `instruments=`.
        intercept: False leaves it out.
        absorb: fixed effects, such as `["firm", "industry^year"]`; the same as after `|`.
        keep_singletons: keep the rows that are alone in a level of an effect.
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
    return LinearFitter.of(TSLS, model, options)


@estimator(
    summary="LIML, Fuller or k-class",
    flags={
        "fuller": ("number", "Fuller's constant"),
        "kappa": ("number", "a fixed k for the k-class estimator"),
    },
)
def liml(
    source: object,
    model: str,
    *,
    fuller: float | None = None,
    kappa: float | None = None,
    **options: Unpack[CommonOptions],
) -> Fitter[LinearFit]:
    """Limited-information maximum likelihood, as Stata's `ivregress liml`.

    Args:
        fuller: Fuller's constant a, which takes a / (N - L) off LIML's kappa.
        kappa: a fixed k for the k-class estimator.

    `source`, `model` and the other options are those of `tsls`.
    """
    if fuller is not None and kappa is not None:
        raise OptionError("fuller= adjusts LIML's kappa and kappa= replaces it. Give only one.")
    if kappa is not None:
        member = replace(
            LIML, title="k-class estimator", fuller=None, kappa=checks.check_number("kappa", kappa)
        )
    elif fuller is not None:
        fuller = checks.check_number("fuller", fuller, least=0)
        member = replace(LIML, title=f"Fuller's LIML (a = {fuller:g})", fuller=fuller)
    else:
        member = LIML
    return LinearFitter.of(member, model, options)


@estimator(
    summary="two-step or iterated GMM",
    flags=_OF_GMM
    | {
        "iterate": ("switch", "update the weight matrix to convergence"),
        "wmatrix": ("covariance", "the weight matrix (default: as --vcov)"),
        "sandwich": ("switch", "the covariance of Stata's ivregress gmm"),
    },
)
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
) -> Fitter[LinearFit]:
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
    checks.check_switch("center", center)
    checks.check_switch("sandwich", sandwich, optional=True)
    limits = checks.iteration_limits(iterate, max_iter, tol)
    steps = Gmm("Iterated GMM" if limits else "Two-step GMM", limits, center)
    fitter = LinearFitter.of(steps, model, options, vcov="robust", wmatrix=wmatrix)
    differ = fitter.covariances.vcov != fitter.covariances.wmatrix
    if differ and sandwich is not None and not sandwich:
        raise OptionError("When wmatrix= and vcov= differ, only the sandwich covariance is valid.")
    return replace(fitter, estimator=replace(steps, sandwich=differ or bool(sandwich)))


@estimator(
    summary="continuously updated GMM",
    flags=_OF_GMM | {"start": ("numbers", "a starting value for each term")},
)
def cue(
    source: object,
    model: str,
    *,
    center: bool = False,
    start: Mapping[str, float] | Sequence[float] | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    **options: Unpack[CommonOptions],
) -> Fitter[LinearFit]:
    """Continuously updated GMM, robust by default. `vcov` is also the weight matrix.

    Args:
        center: subtract the moments' mean before estimating their covariance.
        start: one more starting point for the search, by term or in the order of `coef`.
        max_iter, tol: the most iterations (200), and the step in standard errors at which to
            stop (1e-8).

    `source`, `model` and the other options are those of `tsls`.
    """
    checks.check_switch("center", center)
    search = Cue(checks.starting_values(start), checks.limits(max_iter, tol), center)
    return LinearFitter.of(search, model, options, vcov="robust")
