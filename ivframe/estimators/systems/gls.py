"""Least squares with each row's residuals weighted by a matrix, under linear constraints.

The matrix depends only on which equations the row has. Exact GLS inverts the observed block of
Sigma. Baum and Schaffer (2009) take the observed block of its inverse, which is the same only
when nothing is missing.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ivframe.arrays import Booleans, Floats
from ivframe.engine import Patterns, PatternWeights
from ivframe.errors import IdentificationError
from ivframe.estimators.matrices import upper_inverse
from ivframe.estimators.restrictions import orthonormalised
from ivframe.estimators.systems.constraints import LinearConstraints
from ivframe.estimators.systems.problem import SystemProblem


@dataclass(frozen=True)
class GlsEstimate:
    """The estimate, and a `root` of (X'WX)^-1 with a column for each free direction."""

    shift: Floats
    root: Floats
    information: Floats


def observed_block_of_inverse(sigma: Floats) -> PatternWeights:
    inverse = np.linalg.inv(sigma)
    return lambda observed: inverse * (observed[:, :, None] & observed[:, None, :])


def inverse_of_observed_block(sigma: Floats) -> PatternWeights:
    return ObservedBlocks(sigma).inverses


class ObservedBlocks:
    """With P the inverse of Sigma and m the missing, the inverse is P - P[:, m] P[m, m]^-1 P[m].

    That is zero outside the observed block, and only the few missing equations are inverted.
    """

    def __init__(self, sigma: Floats) -> None:
        self._inverse = np.linalg.inv(sigma)
        self._log_determinant = np.linalg.slogdet(sigma).logabsdet
        # Patterns with fewer missing are padded from the identity, which changes nothing.
        self._padded = block_diag(self._inverse, np.eye(len(sigma)))

    def inverses(self, observed: Booleans) -> Floats:
        return self.inverted(observed)[0]

    def inverted(self, observed: Booleans) -> tuple[Floats, Floats]:
        """Each pattern's inverse, and the log of its block's determinant."""
        count = observed.shape[1]
        most = count - int(observed.sum(axis=1).min())
        missing = np.sort(np.arange(count) + count * observed, axis=1)[:, :most]
        corners = self._padded[missing[:, :, None], missing[:, None, :]]
        rows = self._padded[missing, :count]
        inverses = rows.mT @ (np.linalg.inv(corners) @ rows)
        np.subtract(self._inverse, inverses, out=inverses)
        return inverses, self._log_determinant + np.linalg.slogdet(corners).logabsdet


def weighted_products(problem: SystemProblem, weigh: PatternWeights, purpose: str) -> Floats:
    """Cross products of the regressors and outcomes, each times its two equations' weight."""
    ends = (problem.outcomes + 1).tolist()
    widths, width = np.diff(ends, prepend=0), ends[-1]
    owners = np.repeat(np.arange(len(ends)), widths)

    def term(patterns: Patterns) -> list[Floats]:
        matrices, products = weigh(patterns.observed), np.zeros((width, width))
        for number, end in enumerate(ends):
            own = slice(end - widths[number], end)
            weights = matrices[:, number].take(owners[:end], axis=1)[:, None]
            weighted = (patterns.roots[..., :end] * weights).reshape(-1, end)
            products[own, :end] = patterns.roots[..., own].reshape(-1, widths[number]).T @ weighted
        return [products]

    if problem.is_instrumented:
        (lower,) = term(problem.projected)
    else:
        (lower,) = problem.stack.total(term, purpose)
    return np.tril(lower) + np.tril(lower, -1).T


def solve(problem: SystemProblem, products: Floats, constraints: LinearConstraints) -> GlsEstimate:
    rows = products[problem.regressors]
    return solve_normal_equations(
        problem, rows[:, problem.regressors], rows[:, problem.outcomes].sum(axis=1), constraints
    )


def solve_normal_equations(
    problem: SystemProblem, information: Floats, target: Floats, constraints: LinearConstraints
) -> GlsEstimate:
    try:
        factor = np.linalg.cholesky(information)
    except np.linalg.LinAlgError:
        raise IdentificationError(
            "The system's coefficients are not determined: the instruments are too weak, or two "
            "equations have almost the same residuals. Add instruments, or leave an equation out."
        ) from None
    # With the information whitened, a constraint is imposed by orthogonal projection.
    root = upper_inverse(factor.T.astype(np.float64))
    whitened = root.T @ target
    if not len(constraints.rows):
        return GlsEstimate(root @ whitened, root, information)
    slopes, constants = constraints.rows[:, :-1], constraints.rows[:, -1]
    at_ols = slopes @ problem.coefficients(np.zeros(len(factor))) + constants
    bound, free, values = orthonormalised(slopes @ problem.to_units @ root, -at_ols)
    return GlsEstimate(
        root @ (bound @ values + free @ (free.T @ whitened)), root @ free, information
    )
