"""Two-step and iterated GMM (Hansen 1982), starting from 2SLS."""

from dataclasses import dataclass

import numpy as np

from ivframe.arrays import Floats
from ivframe.covariance import MomentCovariance
from ivframe.errors import DataError
from ivframe.estimators.iteration import Iteration, Limits, NotConvergedError
from ivframe.estimators.linear.estimator import ApplicableTests, BatchSolver, LinearEstimator
from ivframe.estimators.linear.kclass import k_class
from ivframe.estimators.linear.model import LinearModel, Solution, SupportsCovariance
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
    """Two-step GMM, or with `limits` iterated GMM."""

    name = "gmm"
    tests = ApplicableTests("c", "hansen_j")
    has_weight_matrix = True

    title: str
    limits: Limits | None
    center: bool = False
    sandwich: bool = False

    def solve(
        self,
        model: LinearModel,
        vcov: SupportsCovariance,
        wmatrix: SupportsCovariance,
        journal: Journal,
    ) -> Solution:
        def covariance(family: SupportsCovariance, shift: Floats, purpose: str) -> MomentCovariance:
            moments = model.moments(model.residual(shift))
            return family.estimate(moments, center=self.center, purpose=purpose)

        shift, steps = k_class(model)[0], list[Iteration]()
        while True:
            weighting = covariance(wmatrix, shift, "weight matrix")
            require_weight_matrix(model, weighting, "GMM")
            before, j = shift, hansen_j(model, weighting)
            shift, influence = efficient_gmm(model, weighting)
            if self.limits is None:
                break
            steps.append(Iteration(j, _in_standard_errors(model, before, shift)))
            if steps[-1].change <= self.limits.tol:
                break
            if len(steps) >= self.limits.max_iter:
                raise NotConvergedError(
                    f"Iterated GMM did not converge in max_iter={len(steps)} iterations: the last "
                    f"step was {steps[-1].change:.2g} standard errors. Raise max_iter=, or use "
                    "two-step GMM or cue.",
                    model.coefficients(shift),
                    steps,
                )
        meat = covariance(vcov, shift, "moment covariance") if self.sandwich else weighting
        j = j if model.n_overidentifying else None
        return Solution(shift, influence, meat, weighting, j, steps=steps or None)

    @property
    def batch_solver(self) -> BatchSolver | None:
        return None if self.center or self.sandwich or self.limits else self.solve


def require_weight_matrix(model: LinearModel, covariance: MomentCovariance, estimator: str) -> None:
    obstacle = obstacle_to_weighting(model, covariance)
    is_two_way = len(covariance.cluster_counts) == 2
    if is_two_way and least_eigenvalue_sign(covariance.matrix, 1 / model.nobs) < 0:
        obstacle = obstacle or NOT_SEMIDEFINITE
    if obstacle:
        raise DataError(
            f"{estimator} has no weight matrix: {obstacle}. Use tsls or liml, which need none, or "
            "another covariance."
        )


def _in_standard_errors(model: LinearModel, before: Floats, after: Floats) -> float:
    """In those of unadjusted 2SLS, which exist even where S is singular."""
    moved = model.zx @ (after - before)
    return float(np.sqrt(moved @ moved / model.error_variance(after)))
