"""Efficient GMM for a given S, which needs only the excluded instruments' block of S inverted.

The controls are exactly identified, so S may be singular through them: more controls than
clusters, or a dummy for one row. Where S has full rank these are the usual formulas.
"""

from dataclasses import dataclass

import numpy as np

from ivframe.arrays import Floats
from ivframe.covariance import MomentCovariance
from ivframe.errors import counted
from ivframe.estimators.problem import Problem

# An eigenvalue below this share of the largest is zero but for rounding.
_ZERO_EIGENVALUE = 1e-11


def least_eigenvalue_sign(matrix: Floats, typical: float = 0.0) -> int:
    """1 if positive definite, 0 if singular, -1 if indefinite.

    `typical` is the size to expect of an eigenvalue, in case all of them are rounding.
    """
    if not matrix.size:
        return 1
    eigenvalues = np.linalg.eigvalsh(matrix)
    zero = _ZERO_EIGENVALUE * max(eigenvalues[-1], typical)
    return 1 if eigenvalues[0] > zero else -1 if eigenvalues[0] < -zero else 0


def nearest_semidefinite(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    mended: Floats = (vectors * np.maximum(values, 0)) @ vectors.T
    return mended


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


NOT_SEMIDEFINITE = "the two-way clustered covariance of the moments is not positive semidefinite"


@dataclass(frozen=True)
class Weighted:
    """The GMM estimate: `shift` is `influence` times Z'y, and `j` is the minimised objective."""

    shift: Floats
    influence: Floats
    j: float


def efficient_gmm(problem: Problem, covariance: MomentCovariance) -> Weighted:
    k1, n_instruments = problem.n_exogenous, problem.n_instruments
    s, first_stage = covariance.matrix, problem.first_stage
    weight = np.linalg.inv(s[k1:, k1:])
    # The combinations of the moments that are set to zero.
    zeroed = np.eye(len(problem.terms), n_instruments)
    zeroed[:k1, k1:] = -s[:k1, k1:] @ weight
    zeroed[k1:, k1:] = first_stage[k1:, k1:].T @ weight
    influence = np.linalg.solve(zeroed @ first_stage, zeroed).astype(np.float64)
    shift = influence @ problem.outcome[:n_instruments]
    left_over = problem.residual(shift)[k1:n_instruments]
    return Weighted(shift, influence, float(left_over @ weight @ left_over))
