"""Two-step and iterated GMM (Hansen 1982), starting from 2SLS."""

from dataclasses import dataclass

import numpy as np

from ivframe.arrays import Floats
from ivframe.covariance import Family, MomentCovariance
from ivframe.errors import DataError
from ivframe.estimators.iteration import Iteration, Limits, NotConvergedError
from ivframe.estimators.linear.estimator import ApplicableTests, LinearEstimator
from ivframe.estimators.linear.kclass import k_class
from ivframe.estimators.linear.problem import Problem, Solution
from ivframe.estimators.linear.weighting import (
    NOT_SEMIDEFINITE,
    efficient_gmm,
    hansen_j,
    obstacle_to_weighting,
)
from ivframe.estimators.matrices import least_eigenvalue_sign
from ivframe.journal import Journal


@dataclass(frozen=True)
class Gmm(LinearEstimator):
    """With `limits` it iterates. Without `sandwich`, V comes from the weight matrix alone."""

    name = "gmm"
    tests = ApplicableTests("c", "hansen_j")
    has_weight_matrix = True

    title: str
    limits: Limits | None
    center: bool = False
    sandwich: bool = False

    def solve(self, problem: Problem, vcov: Family, wmatrix: Family, journal: Journal) -> Solution:
        def covariance(family: Family, shift: Floats, purpose: str) -> MomentCovariance:
            moments = problem.moments(problem.residual(shift))
            return family.estimate(moments, center=self.center, purpose=purpose)

        shift, steps = k_class(problem)[0], list[Iteration]()
        while True:
            weighting = covariance(wmatrix, shift, "weight matrix")
            require_weight_matrix(problem, weighting, "GMM")
            weighted = efficient_gmm(problem, weighting)
            moved = _in_standard_errors(problem, shift, weighted.shift)
            steps.append(Iteration(hansen_j(problem, weighting), moved))
            shift = weighted.shift
            if self.limits is None or steps[-1].change <= self.limits.tol:
                break
            if len(steps) >= self.limits.max_iter:
                raise NotConvergedError(
                    f"Iterated GMM did not converge in max_iter={len(steps)} iterations: the last "
                    f"step was {steps[-1].change:.2g} standard errors. Raise max_iter=, or use "
                    "two-step GMM or cue.",
                    problem.coefficients(shift),
                    steps,
                )
        meat = covariance(vcov, shift, "moment covariance") if self.sandwich else weighting
        j = steps[-1].objective if problem.n_overidentifying else None
        return Solution(
            shift, weighted.influence, meat, weighting, j, steps=steps if self.limits else None
        )


def require_weight_matrix(problem: Problem, covariance: MomentCovariance, estimator: str) -> None:
    obstacle = obstacle_to_weighting(problem, covariance)
    is_two_way = len(covariance.cluster_counts) == 2
    if is_two_way and least_eigenvalue_sign(covariance.matrix, 1 / problem.sample.nobs) < 0:
        obstacle = obstacle or NOT_SEMIDEFINITE
    if obstacle:
        raise DataError(
            f"{estimator} has no weight matrix: {obstacle}. Use tsls or liml, which need none, or "
            "another covariance."
        )


def _in_standard_errors(problem: Problem, before: Floats, after: Floats) -> float:
    """In those of unadjusted 2SLS, which exist even where S is singular."""
    moved = problem.zx @ (after - before)
    return float(np.sqrt(moved @ moved / problem.error_variance(after)))
