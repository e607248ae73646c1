"""The steps that every linear estimator takes from a sample to its estimate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ivframe.covariance import Choice, Family, family_of
from ivframe.engine import Product, Sample
from ivframe.estimators.linear.estimate import Estimate, summarise
from ivframe.estimators.linear.estimator import LinearEstimator
from ivframe.estimators.linear.kclass import OLS, TSLS, k_class
from ivframe.estimators.linear.model import Solution
from ivframe.estimators.linear.problem import Problem, first_stage_problem, pose
from ivframe.journal import Journal


@dataclass(frozen=True)
class Solved:
    """A linear fit with all that its diagnostics need."""

    estimator: LinearEstimator
    problem: Problem
    solution: Solution
    estimate: Estimate
    vcov: Family
    wmatrix: Family
    small: bool


def posed(
    sample: Sample, choices: Sequence[Choice], journal: Journal
) -> tuple[Problem, list[Family]]:
    """Choices that are equal get the same family."""
    problem = pose(sample, journal)
    families = {
        choice: family_of(choice, sample, journal, lambda: _bandwidth_pilot(problem))
        for choice in dict.fromkeys(choices)
    }
    return problem, [families[choice] for choice in choices]


def fit_linear(
    estimator: LinearEstimator,
    problem: Problem,
    families: Sequence[Family],
    small: bool,
    journal: Journal,
) -> Solved:
    """`families` are those of the covariance and the weight matrix."""
    vcov, wmatrix = families
    if problem.is_perfect:
        journal.warn("The fit is perfect, so every standard error is zero and nothing is tested.")
    # With no residual or no regressor there is nothing to weight, and GMM is 2SLS.
    is_moot = estimator.has_weight_matrix and (problem.is_perfect or not problem.terms)
    solution = (TSLS if is_moot else estimator).solve(problem, vcov, wmatrix, journal)
    estimate = summarise(problem, solution, small, journal)
    return Solved(estimator, problem, solution, estimate, vcov, wmatrix, small)


def fit_first_stage(problem: Problem, column: int, family: Family, journal: Journal) -> Solved:
    """The regression of one endogenous column on all the instruments."""
    stage = first_stage_problem(problem, column, journal)
    return fit_linear(OLS, stage, [family, family], True, journal)


def _bandwidth_pilot(problem: Problem) -> Product:
    """The 2SLS residual times the sum of the instruments other than the constant, as in ivreg2."""
    if not problem.terms:
        return Product(np.zeros((len(problem.outcome), 1)), problem.outcome[:, None])
    varying = [column for column in problem.instrument_terms if column] or [0]
    total = problem.sample.basis.coordinates[:, varying].sum(axis=1)
    total /= np.hypot.reduce(total)
    return Product(total[:, None], problem.residual(k_class(problem)[0])[:, None])
