"""The steps that every linear estimator takes from a sample to its estimate."""

from typing import Protocol

import numpy as np

from ivframe.covariance import Choice, Family, family_of
from ivframe.engine import Product, Sample
from ivframe.estimators.estimate import Estimate, summarise
from ivframe.estimators.kclass import KClass, k_class
from ivframe.estimators.problem import Problem, Solution, pose
from ivframe.journal import Journal


class Estimator(Protocol):
    @property
    def title(self) -> str: ...

    def solve(self, problem: Problem, vcov: Family, wmatrix: Family, journal: Journal) -> Solution:
        """Estimators with no weight matrix of their own ignore `wmatrix`."""


def fit_linear(
    estimator: Estimator,
    sample: Sample,
    vcov: Choice,
    wmatrix: Choice,
    small: bool,
    journal: Journal,
) -> tuple[Estimate, str, str]:
    """The estimate, and descriptions of its covariance and its weight matrix."""
    problem = pose(sample, journal)
    families = {
        choice: family_of(choice, sample, journal, lambda: _bandwidth_pilot(problem))
        for choice in dict.fromkeys([vcov, wmatrix])
    }
    if problem.is_perfect:
        journal.note("The fit is perfect, so every standard error is zero and nothing is tested.")
        # With no residual there is nothing to weight, and every estimator agrees.
        estimator = estimator if isinstance(estimator, KClass) else KClass(estimator.title)
    solution = estimator.solve(problem, families[vcov], families[wmatrix], journal)
    estimate = summarise(problem, solution, small, journal)
    return estimate, families[vcov].description, families[wmatrix].description


def _bandwidth_pilot(problem: Problem) -> Product:
    """The 2SLS residual times the sum of the instruments other than the constant, as in ivreg2."""
    varying = [column for column in problem.instrument_terms if column] or [0]
    total = problem.sample.basis.coordinates[:, varying].sum(axis=1)
    total /= np.hypot.reduce(total)
    return Product(total[:, None], problem.residual(k_class(problem)[0])[:, None])
