"""The regressions of the endogenous regressors and the outcome on the instruments.

The controls are partialled out, and one scan gives the joint covariance of all the slopes. Every
statistic of instrument strength, and every test that is robust to their weakness, follows from it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ivframe.arrays import Floats
from ivframe.covariance import Family, MomentCovariance
from ivframe.engine import Product, SharedScan
from ivframe.estimators.linear.problem import Problem


@dataclass(frozen=True)
class ReducedForm:
    """The regressions of the endogenous regressors and the outcome on the instruments.

    The variables are the orthonormal endogenous regressors, and last the outcome. A direction
    combines them. `slopes` has a row for each excluded instrument, and `covariance` is indexed
    [instrument, variable, instrument, variable]. `weakest` is the direction that the instruments
    explain least, `spare` spans the instruments that the other directions leave free, and
    `under_null` is the covariance of those two's product if they are unrelated.
    """

    problem: Problem
    slopes: Floats
    residuals: Floats
    covariance: Floats
    weakest: Floats
    spare: Floats
    under_null: MomentCovariance
    is_unadjusted: bool

    @property
    def clusters(self) -> int | None:
        return self.under_null.clusters

    def covariance_of(self, direction: Floats) -> MomentCovariance:
        matrix = np.einsum("iajb,a,b->ij", self.covariance, direction, direction)
        return replace(self.under_null, matrix=matrix)

    def typical_variance(self, direction: Floats) -> float:
        return float(np.sum((self.residuals @ direction) ** 2)) / self.problem.sample.n_free


def reduced_form(problem: Problem, family: Family, scan: SharedScan) -> Callable[[], ReducedForm]:
    """Ask `scan` for the sums, and give a function for the regressions."""
    variables = np.column_stack([problem.regressors[:, problem.n_exogenous :], problem.outcome])
    slopes = problem.excluded.T @ variables
    residuals = variables - problem.excluded @ slopes
    k2, width = slopes.shape
    left, _, right = np.linalg.svd(slopes[:, :-1])
    weakest, spare = np.append(right[-1], 0.0), left[:, width - 2 :].astype(np.float64)
    asked = family.ask(
        scan,
        Product(problem.excluded, residuals),
        Product(problem.excluded @ spare, (variables @ weakest)[:, None]),
        purpose="reduced forms",
    )

    def form() -> ReducedForm:
        joint, size = asked(), k2 * width
        return ReducedForm(
            problem=problem,
            slopes=slopes,
            residuals=residuals,
            covariance=joint.matrix[:size, :size].reshape(k2, width, k2, width),
            weakest=weakest,
            spare=spare,
            under_null=replace(joint, matrix=joint.matrix[size:, size:]),
            is_unadjusted=family.is_unadjusted,
        )

    return form
