"""Finds terms that predict some outcomes perfectly, whose coefficients have no finite estimate.

As a coefficient runs off, the information about it dies away. That raises the suspicion, and the
rows confirm it: the combination is zero in every row whose outcome is still in doubt.
"""

from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from ivframe.arrays import Floats
from ivframe.engine import SampleRows, Subsample
from ivframe.errors import DataError, counted
from ivframe.estimators.likelihood.probit.likelihood import ProbitAscent
from ivframe.estimators.likelihood.probit.problem import ProbitProblem

# Mean information, or mean square in the doubtful rows, of a combination with mean square 1.
_SUSPICIOUS, _ZERO = 1e-8, 1e-22
# An index beyond which the other outcome has a probability under 3e-7.
_CERTAIN = 5.0


def check_separation(
    problem: ProbitProblem, rows: SampleRows | Subsample, second_step: ProbitAscent
) -> None:
    n, theta = problem.likelihood.total_weight, second_step.theta
    if np.linalg.eigvalsh(second_step.best.information)[0] > _SUSPICIOUS * n:
        return
    directions = np.eye(len(theta))
    # The second look is at the suspects themselves, and so resolves twice the digits.
    for threshold in (_SUSPICIOUS, _ZERO):
        gram, wrong = rows.total(partial(_in_doubt, theta, directions), "perfect predictions")
        if not wrong:
            # Any direction near the one found separates too, so only its main terms are named.
            raise DataError(
                f"The outcome {problem.outcome!r} is predicted perfectly by "
                f"{_named(problem, theta[None], least=0.25)} (complete separation), so the "
                "coefficients have no finite estimate. Leave out the term."
            )
        values, vectors = np.linalg.eigh(gram)
        directions = vectors[:, values <= threshold * n].T @ directions
        if not len(directions):
            return
    raise DataError(
        f"In some rows the outcome {problem.outcome!r} is predicted perfectly by "
        f"{_named(problem, directions)} (quasi-complete separation), so a coefficient has no "
        "finite estimate. Leave out the term and those rows, or merge the level with another."
    )


def _in_doubt(theta: Floats, directions: Floats, values: Floats, weights: Floats) -> list[Floats]:
    regressors = values[: len(theta)]
    signed = (2 * values[-1] - 1) * (theta @ regressors)
    is_in_doubt = signed < _CERTAIN
    suspects = directions @ regressors[:, is_in_doubt]
    return [
        (suspects * weights[is_in_doubt]) @ suspects.T,
        np.sum(signed <= 0, dtype=np.float64, keepdims=True),
    ]


def _named(problem: ProbitProblem, directions: Floats, least: float = 1e-5) -> str:
    """The terms that have at least this share of the largest part in some direction."""
    mean, p = problem.mean, problem.likelihood.p
    constants = mean.sample.constants
    sizes = np.hypot.reduce(mean.triangle[constants:], axis=0, initial=0.0)
    slopes = solve_triangular(mean.triangle, directions[:, p:].T).T * sizes
    parts = np.abs(np.hstack([slopes, directions[:, :p]]))
    labels = [repr(name) for name in mean.names(mean.terms)]
    labels += [f"the first-stage residual of {name!r}" for name in mean.names(problem.endogenous)]
    is_involved = (parts > least * parts.max(axis=1, keepdims=True)).any(axis=0)
    names = [labels[j] for j in np.argsort(-parts.max(axis=0)) if is_involved[j]]
    rest = f" and {counted(len(names) - 8, 'other term')}" if len(names) > 8 else ""
    return names[0] if len(names) == 1 else f"a combination of {', '.join(names[:8])}{rest}"
