"""Efficient GMM for a given S, which needs only the excluded instruments' block of S inverted.

The controls are exactly identified, so S may be singular through them: more controls than
clusters, or a dummy for one row. Where S has full rank these are the usual formulas.
"""

from dataclasses import dataclass

import numpy as np

from ivframe.arrays import Floats
from ivframe.covariance import MomentCovariance
from ivframe.errors import counted
from ivframe.estimators.linear.problem import Problem
from ivframe.estimators.matrices import least_eigenvalue_sign

NOT_SEMIDEFINITE = "the two-way clustered covariance of the moments is not positive semidefinite"


def obstacle_to_weighting(problem: Problem, covariance: MomentCovariance) -> str | None:
    """Why S cannot weight the excluded instruments, if it cannot."""
    if covariance.clusters is not None and covariance.clusters <= problem.n_excluded:
        return (
            f"there are only {counted(covariance.clusters, 'cluster')} for "
            f"{counted(problem.n_excluded, 'excluded instrument')}, and more clusters than that "
            "are needed"
        )
    k1 = problem.n_exogenous
    sign = least_eigenvalue_sign(covariance.matrix[k1:, k1:], 1 / problem.sample.nobs)
    if sign < 0:
        return NOT_SEMIDEFINITE
    if sign == 0:
        return (
            "the covariance of the excluded instruments' moments is singular, as when an "
            "instrument is a dummy for one row or one cluster"
        )
    return None


@dataclass(frozen=True)
class GmmEstimate:
    """The GMM estimate: `shift` is `influence` times Z'y."""

    shift: Floats
    influence: Floats


def efficient_gmm(problem: Problem, covariance: MomentCovariance) -> GmmEstimate:
    k1, n_instruments = problem.n_exogenous, problem.n_instruments
    s, first_stage = covariance.matrix, problem.zx
    weight = np.linalg.inv(s[k1:, k1:])
    # The combinations of the moments that are set to zero.
    zeroed = np.eye(len(problem.terms), n_instruments)
    zeroed[:k1, k1:] = -s[:k1, k1:] @ weight
    zeroed[k1:, k1:] = first_stage[k1:, k1:].T @ weight
    influence = np.linalg.solve(zeroed @ first_stage, zeroed).astype(np.float64)
    return GmmEstimate(influence @ problem.outcome[:n_instruments], influence)


def least_objective(slopes: Floats, sums: Floats, covariance: Floats) -> float:
    """The minimum over b of g' S^-1 g, for the moments g = `sums` - `slopes` b."""
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), np.column_stack([slopes, sums]))
    spanned, target = np.linalg.qr(whitened[:, :-1]).Q, whitened[:, -1]
    return float(np.sum((target - spanned @ (target @ spanned)) ** 2))


def hansen_j(problem: Problem, covariance: MomentCovariance) -> float:
    k1, count = problem.n_exogenous, problem.n_instruments
    slopes, sums = problem.zx[k1:, k1:], problem.outcome[k1:count]
    return least_objective(slopes, sums, covariance.matrix[k1:, k1:])


def sargan(problem: Problem, shift: Floats) -> float:
    """The GMM objective at `shift` under i.i.d. errors: N u'Pz u / u'u."""
    explained = problem.residual(shift)[: problem.n_instruments]
    return float(explained @ explained) / problem.error_variance(shift)
