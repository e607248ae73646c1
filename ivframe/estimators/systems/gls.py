"""Least squares with each row's residuals weighted by a matrix, under linear constraints.

The matrix depends only on which equations the row has. Exact GLS inverts the observed block of
Sigma. Baum and Schaffer (2009) take the observed block of its inverse, which is the same only
when nothing is missing.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ivframe.arrays import Booleans, Floats
from ivframe.engine import Patterns, Weigh
from ivframe.errors import IdentificationError
from ivframe.estimators.restrictions import orthonormalised
from ivframe.estimators.systems.constraints import Constraints
from ivframe.estimators.systems.problem import SystemProblem


@dataclass(frozen=True)
class Weighted:
    """The estimate, and a `root` of (X'WX)^-1 with a column for each free direction."""

    shift: Floats
    root: Floats
    information: Floats


def observed_block_of_inverse(sigma: Floats) -> Weigh:
    inverse = np.linalg.inv(sigma)
    return lambda observed: inverse * _both(observed)


def padded_blocks(sigma: Floats, observed: Booleans) -> Floats:
    """Each pattern's block of Sigma, with the identity in place of the rest."""
    return np.where(_both(observed), sigma, np.eye(len(sigma)))


def inverse_of_observed_block(sigma: Floats) -> Weigh:
    return lambda observed: np.linalg.inv(padded_blocks(sigma, observed)) * _both(observed)


def weighted_products(problem: SystemProblem, weigh: Weigh, purpose: str) -> Floats:
    """Cross products of the regressors and outcomes, each times its two equations' weight."""
    ends = (problem.outcomes + 1).tolist()
    widths, width = np.diff(ends, prepend=0), ends[-1]

    def term(patterns: Patterns) -> list[Floats]:
        matrices, products = weigh(patterns.observed), np.zeros((width, width))
        for number, end in enumerate(ends):
            own, upto = slice(end - widths[number], end), slice(number + 1)
            weights = np.repeat(matrices[:, None, number, upto], widths[upto], axis=-1)
            weighted = (patterns.roots[..., :end] * weights).reshape(-1, end)
            products[own, :end] = patterns.roots[..., own].reshape(-1, widths[number]).T @ weighted
        return [products]

    if problem.is_instrumented:
        (lower,) = term(problem.projected)
    else:
        (lower,) = problem.stack.total(term, purpose)
    return np.tril(lower) + np.tril(lower, -1).T


def solve(problem: SystemProblem, products: Floats, constraints: Constraints) -> Weighted:
    rows = products[problem.regressors]
    return solve_normal_equations(
        problem, rows[:, problem.regressors], rows[:, problem.outcomes].sum(axis=1), constraints
    )


def solve_normal_equations(
    problem: SystemProblem, information: Floats, target: Floats, constraints: Constraints
) -> Weighted:
    try:
        factor = np.linalg.cholesky(information)
    except np.linalg.LinAlgError:
        raise IdentificationError(
            "The system's coefficients are not determined: the instruments are too weak, or two "
            "equations have almost the same residuals. Add instruments, or leave an equation out."
        ) from None
    # With the information whitened, a constraint is imposed by orthogonal projection.
    root = solve_triangular(factor, np.eye(len(factor)), lower=True).T
    whitened = root.T @ target
    if not len(constraints.rows):
        return Weighted(root @ whitened, root, information)
    slopes, constants = constraints.rows[:, :-1], constraints.rows[:, -1]
    at_ols = slopes @ problem.coefficients(np.zeros(len(factor))) + constants
    bound, free, values = orthonormalised(slopes @ problem.to_units @ root, -at_ols)
    return Weighted(root @ (bound @ values + free @ (free.T @ whitened)), root @ free, information)


def _both(observed: Booleans) -> Booleans:
    return observed[:, :, None] & observed[:, None, :]
