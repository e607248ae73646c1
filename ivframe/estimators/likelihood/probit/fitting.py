"""From a sample to the maximum of a probit's likelihood."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ivframe.arrays import Floats
from ivframe.covariance import Choice
from ivframe.engine import Sample, Subsample
from ivframe.errors import OptionError, counted
from ivframe.estimators.iteration import Limits, NotConvergedError, Start
from ivframe.estimators.likelihood.newton import Ascent, ascend
from ivframe.estimators.likelihood.probit.estimate import SolvedProbit, summarise_probit
from ivframe.estimators.likelihood.probit.likelihood import ProbitAscent
from ivframe.estimators.likelihood.probit.parameters import ParameterMap
from ivframe.estimators.likelihood.probit.problem import ProbitProblem, look_at_rows, pose_probit
from ivframe.estimators.likelihood.probit.separation import check_separation
from ivframe.journal import Journal

# For a start from some of the rows: steps in the whole sample's standard errors, and a prior
# that is worth this share of the sample.
_ROUGH, _PRIOR = Limits(max_iter=30, tol=1.0), 1e-6


@dataclass(frozen=True)
class Probit:
    """The options of a probit. `is_hip` asks for the parameters and conventions of gretl's HIP."""

    vcov: Choice
    is_hip: bool
    small: bool
    start: Start | None
    limits: Limits


def fit_probit(samples: list[Sample], settings: Probit, journal: Journal) -> SolvedProbit:
    problem = pose_probit(samples, journal)
    held, parameter_map = look_at_rows(problem, journal), ParameterMap(problem, settings.is_hip)
    likelihood, rows = problem.likelihood, held if held and held.is_whole else problem.stream
    first, start = _from_least_squares(problem), None
    if held and not held.is_whole:
        first, start = _from_some_rows(problem, held, first)

    def ascent_from(theta: Floats) -> ProbitAscent:
        given = settings.start
        theta = theta if given is None else parameter_map.started_at(given, theta)
        return Ascent(likelihood, theta, settings.limits)

    def watch() -> None:
        if second_step.steps:
            check_separation(problem, rows, second_step)

    if not (likelihood.p or likelihood.q):
        second_step = ascent = ascent_from(first)
        ascend(rows, [ascent], watch)
    else:
        second_step = Ascent(likelihood.second_step, first, Limits())
        if start is None:
            ascend(rows, [second_step], watch)
            start = likelihood.profiled(second_step.theta)
        ascent = ascent_from(start)
        ascend(rows, [second_step, ascent], watch)
    for each in (ascent, second_step):
        if not each.is_converged:
            raise _not_converged(problem, parameter_map, each)
    parameter_map.check_scale(ascent.theta)
    return summarise_probit(
        problem, parameter_map, ascent, second_step, settings.vcov, settings.small, journal
    )


def _from_least_squares(problem: ProbitProblem) -> Floats:
    """The second step from the linear probability model, as a probit's tangent at the mean."""
    mean, sample = problem.mean, problem.mean.sample
    outcome = sample.basis.coordinates[:, sample.roles.dependent]
    share = float(sample.means(outcome))
    centre = float(ndtri(np.clip(share, 1e-9, 1 - 1e-9)))
    density = np.exp(-(centre**2) / 2) / np.sqrt(2 * np.pi)
    constant = sample.basis.coordinates[:, 0]
    index = centre * constant + (outcome - share * constant) / density
    return np.pad(mean.regressors.T @ index / problem.root_weight, (problem.likelihood.p, 0))


def _from_some_rows(
    problem: ProbitProblem, held: Subsample, first: Floats
) -> tuple[Floats, Floats]:
    """Starts for the second step and for the whole model, so that few scans are left to take."""
    likelihood, prior = problem.likelihood, _PRIOR * problem.likelihood.total_weight
    second_step = Ascent(likelihood.second_step, first, _ROUGH, prior)
    ascend(held, [second_step])
    # The first stages stay at least squares, which all the rows have given.
    unshifted = replace(likelihood, n_instruments=0)
    whole = Ascent(unshifted, unshifted.profiled(second_step.theta), _ROUGH, prior)
    ascend(held, [whole] if likelihood.q else [])
    return second_step.theta, likelihood.profiled(whole.theta[: unshifted.n_conditional])


def _not_converged(
    problem: ProbitProblem, parameter_map: ParameterMap, ascent: ProbitAscent
) -> Exception:
    if not ascent.steps:
        return OptionError("The likelihood cannot be computed at start=. Give smaller values.")
    likelihood, count = problem.likelihood, len(ascent.steps)
    theta = likelihood.profiled(ascent.theta[: likelihood.n_conditional])
    reason = (
        f"the last step was {ascent.steps[-1].change:.2g} standard errors. Raise max_iter=, or "
        "give start="
    )
    if (
        likelihood.p
        and np.sum(parameter_map.in_gretl_terms(theta)[0][: likelihood.p] ** 2) > 1 - 1e-6
    ):
        reason = (
            "the correlation of the errors tends to 1 or -1, where the likelihood has no maximum. "
            "The instruments may be weak or invalid; see iv.first_stage"
        )
    elif ascent.is_stuck or count >= Limits.max_iter:
        reason = (
            "the likelihood is flat, or rises without limit, in some direction. A term of het= may "
            "mark rows in which the outcome is certain or unrelated to the regressors, or the "
            "regressors may be too few to tell the variance from the mean. Simplify the model"
        )
    return NotConvergedError(
        f"The probit did not converge in {counted(count, 'iteration')}: {reason}.",
        parameter_map.by_name(theta),
        ascent.steps,
    )
