"""Takes a solution back to the user's units, with its covariance and statistics of fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ivframe.arrays import Floats
from ivframe.estimators.coefficients import (
    Coefficients,
    Test,
    sandwich,
    small_sample_factor_under,
    without_negative_variances,
)
from ivframe.estimators.iteration import Iteration
from ivframe.estimators.linear.model import LinearModel, Solution
from ivframe.estimators.linear.problem import Problem, beyond_floating_point
from ivframe.estimators.matrices import float_if_scalar, least_eigenvalue_sign, times
from ivframe.formula import Names
from ivframe.journal import Journal

NOT_POSITIVE_DEFINITE = (
    "the covariance is not positive definite, as with more terms than clusters, or a dummy for "
    "one row or one cluster"
)


@dataclass(frozen=True)
class Absorption:
    """What a fit absorbed. `levels` go by effect, and `rank` counts the independent ones of all."""

    levels: dict[str, int]
    rank: int
    n_singletons: int
    within_r2: float | None


@dataclass(frozen=True)
class Statistics:
    """The counts, measures of fit and tests of one equation as a whole."""

    nobs: int
    n_dropped: int
    cluster_counts: tuple[int, ...]
    n_params: int
    n_instruments: int
    df_resid: int
    rss: float
    rmse: float
    r2: float | None
    adj_r2: float | None
    wald: Test | None = None
    j: Test | None = None
    kappa: float | None = None
    steps: list[Iteration] | None = None
    absorption: Absorption | None = None


def goodness_of_fit(
    model: LinearModel, shift: Floats, cluster_counts: tuple[Any, ...], small: bool
) -> Statistics:
    """For a batch, each field that differs between the models is an array.

    R-squared is about the mean if there is an intercept, and within any absorbed effects.
    """
    k, explained = model.n_params, model.ols[..., model.constants :]
    rss = model.scale**2 * model.error_variance(shift) * model.n_free
    total = np.vecdot(explained, explained) + model.scale**2
    r2 = float_if_scalar(1 - rss / np.where(total > 0, total, np.nan))
    return Statistics(
        nobs=model.nobs,
        n_dropped=model.n_dropped,
        cluster_counts=cluster_counts,
        n_params=k,
        n_instruments=model.n_instruments,
        df_resid=residual_df(model.n_free, k, cluster_counts),
        rss=rss,
        rmse=float_if_scalar(np.sqrt(rss / (model.n_free - k * small))),
        r2=r2,
        adj_r2=adjusted_r2(model, r2, k),
    )


def adjusted_r2(model: LinearModel, r2: Any, n_params: int) -> Any:
    # Absorbed effects, which leave fewer observations free, include a constant.
    has_constant = model.constants | (model.n_free < model.nobs)
    return 1 - (1 - r2) * (model.nobs - has_constant) / (model.n_free - n_params)


def residual_df(observations: Any, n_params: int, cluster_counts: tuple[Any, ...]) -> Any:
    return min(cluster_counts) - 1 if cluster_counts else observations - n_params


def orthonormal_slopes(model: LinearModel, shift: Floats) -> Floats:
    """They are zero when the user's slopes are, and collinearity costs a test of them no digits."""
    return (times(1 / model.scale, model.ols) + shift)[..., model.constants :]


@dataclass(frozen=True)
class Estimate:
    """Every number of a linear fit. It holds no rows and nothing of the source."""

    coefficients: Coefficients
    statistics: Statistics
    instruments: list[str]
    n_exogenous: int
    moment_covariance: Floats


def summarise(problem: Problem, solution: Solution, small: bool, journal: Journal) -> Estimate:
    sample, k, meat = problem.sample, len(problem.terms), solution.meat
    is_survey = sample.strata is not None
    small = small and not is_survey
    n, typical = sample.nobs, problem.error_variance(solution.shift)
    statistics = sample_statistics(problem, solution.shift, meat.cluster_counts, small)
    names = Names(problem.coefficient_names(), problem.omitted_names())

    root = problem.in_units(np.sqrt(typical) * solution.bread)
    core = meat.matrix / typical * (small_sample_factor_under(meat, n, k) if small else 1.0)
    if len(meat.cluster_counts) == 2:
        core = without_negative_variances(root, core, names, journal)
    values = problem.estimates(solution.shift)
    df = statistics.df_resid if small or is_survey else None
    coefficients = Coefficients(names, values, root, core, df, np.empty((0, k + 1)), is_survey)
    with np.errstate(all="ignore"):
        check_representable(problem, root, coefficients.covariance)
        instruments = sample.basis.coordinates[: problem.n_instruments, problem.instrument_terms]
        moment_covariance = sandwich(problem.scale * instruments.T, solution.moments.matrix) / n

    statistics = replace(
        statistics,
        wald=_wald(problem, solution, coefficients, journal),
        j=None if solution.j is None or is_survey else Test(solution.j, problem.n_overidentifying),
        kappa=solution.kappa,
        steps=solution.steps,
    )
    names_of_instruments = problem.names(problem.instrument_terms)
    return Estimate(
        coefficients, statistics, names_of_instruments, problem.n_exogenous, moment_covariance
    )


def sample_statistics(
    problem: Problem, shift: Floats, cluster_counts: tuple[int, ...], small: bool
) -> Statistics:
    """The goodness of fit, allowing for a constant outcome, absorbed effects and strata."""
    sample, k = problem.sample, problem.n_params
    found = goodness_of_fit(problem, shift, cluster_counts, small)
    is_constant = problem.is_perfect and sample.basis.spans(
        problem.terms[: problem.constants], sample.roles.dependent
    )
    r2, absorption = None if is_constant else found.r2, None
    if absorbed := sample.absorbed:
        sizes = (effect.levels.height for effect in absorbed.effects)
        levels = dict(zip(map("^".join, sample.request.absorbed), sizes, strict=True))
        absorption = Absorption(
            levels, absorbed.rank, absorbed.n_singletons, r2 if k or r2 is None else 0.0
        )
        total = sample.squares(sample.roles.dependent)
        r2 = 1 - found.rss / total if total > 0 else None
    df = sample.strata.df if sample.strata else found.df_resid
    adj_r2 = None if r2 is None else adjusted_r2(problem, r2, k)
    return replace(found, df_resid=df, r2=r2, adj_r2=adj_r2, absorption=absorption)


def check_representable(problem: Problem, root: Floats, covariance: Floats) -> None:
    sizes = np.abs(root).max(axis=1, initial=0.0)
    lost = ~np.isfinite(np.diag(covariance)) | ((sizes > 0) & (sizes < 1e-145))
    if lost.any():
        raise beyond_floating_point(problem.names(np.array(problem.terms)[lost].tolist()))


def _wald(
    problem: Problem, solution: Solution, coefficients: Coefficients, journal: Journal
) -> Test | None:
    """That every coefficient but the intercept is zero."""
    constants = problem.sample.constants
    if len(problem.terms) == constants or problem.is_perfect:
        return None
    orthonormal = replace(
        coefficients, root=np.sqrt(problem.error_variance(solution.shift)) * solution.bread
    )
    slopes = orthonormal_slopes(problem, solution.shift)
    wald = orthonormal.wald(np.eye(len(problem.terms))[constants:], slopes)
    # With as many clusters as controls S must be singular, yet the slopes can still be tested.
    k1, clusters = problem.n_exogenous, solution.meat.clusters
    controls = k1 if clusters is None or clusters > k1 else 0
    if wald is None or not least_eigenvalue_sign(coefficients.core[:controls, :controls], 1.0):
        journal.note(f"The model's Wald test is not reported: {NOT_POSITIVE_DEFINITE}.")
        return None
    return wald
