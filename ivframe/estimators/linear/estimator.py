"""What an estimator of one linear equation says about itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from ivframe.covariance import Family
from ivframe.estimators.linear.model import LinearModel, Solution, SupportsCovariance
from ivframe.estimators.linear.problem import Problem
from ivframe.journal import Journal

BatchSolver = Callable[[LinearModel, SupportsCovariance, SupportsCovariance, Journal], Solution]


@dataclass(frozen=True)
class ApplicableTests:
    """The tests that are valid after an estimator. One that is not named here is refused.

    `endogeneity` and `overid` name the test under i.i.d. errors, which settles its robust form.
    `stock_yogo` is the table that tells whether the instruments are weak.
    """

    endogeneity: Literal["durbin", "c"] | None = None
    overid: Literal["sargan", "anderson_rubin", "hansen_j"] | None = None
    structural_break: bool = False
    stock_yogo: Literal["tsls_size", "liml_size"] = "tsls_size"


class LinearEstimator(ABC):
    """An estimator of one linear equation. `name` is that of the function that users call.

    With a weight matrix, `center` subtracts the moments' mean, and `sandwich` takes the covariance
    from `vcov` in place of that matrix.
    """

    name: str
    title: str
    tests = ApplicableTests()
    has_weight_matrix = False
    center = False
    sandwich = False

    @abstractmethod
    def solve(
        self, problem: Problem, vcov: Family, wmatrix: Family, journal: Journal, /
    ) -> Solution:
        """The estimate and the parts of its covariance."""

    @property
    def batch_solver(self) -> BatchSolver | None:
        """What solves a batch of models: `solve` itself, if it allows for a leading axis.

        It must ask the model's guard before it raises or warns. Without one, `by=` fits the groups
        one at a time.
        """
        return None
