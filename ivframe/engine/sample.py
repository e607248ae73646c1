"""The estimation sample, as estimators and covariances see it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ivframe.arrays import Floats
from ivframe.engine.basis import Basis
from ivframe.engine.plan import Plan
from ivframe.engine.request import Request
from ivframe.engine.scanner import Checksum, Scanner
from ivframe.engine.sums import BY_ROW, Grouping, Scores
from ivframe.errors import DataError


@dataclass(frozen=True)
class Product:
    """Every column of `left` times every column of `right`, row by row, `left` varying slowest.

    Both hold coordinates in the sample's basis, one column to a linear combination of the data.
    """

    left: Floats
    right: Floats


@dataclass(frozen=True)
class OuterSum:
    matrix: Floats
    groups: int


@dataclass(frozen=True)
class Roles:
    """The positions of the model's columns, in the order in which the basis takes them."""

    exogenous: range
    instruments: range
    endogenous: range
    dependent: int


@dataclass(frozen=True)
class Sample:
    """The rows in use, reduced to a small matrix and a way to ask for further sums.

    `basis.coordinates` has the same weighted cross products as the data, so least squares on it
    is least squares on the rows. Weights are scaled to sum to `nobs`, unless they count rows.
    """

    request: Request
    names: list[str]
    roles: Roles
    basis: Basis
    nobs: int
    n_dropped: int
    periods: int
    total_weight: float
    constant_terms: list[str]
    _weight_scale: float
    _template: Scores
    _scanner: Scanner
    _checksum: Checksum

    def means(self, combinations: Floats) -> Floats:
        return self.basis.coordinates[:, 0] @ combinations / self.total_weight

    def outer(
        self,
        products: Sequence[Product],
        grouping: Grouping = BY_ROW,
        *,
        center: bool = False,
        purpose: str,
    ) -> OuterSum:
        """The sum over groups of t t', where t adds up weight times `products` over a group.

        It takes one scan. `center` first subtracts the products' weighted means.
        """
        # Repeated rows add their squares; a row with an analytic weight is squared whole.
        root_weight = grouping == BY_ROW and self.request.weights_count_rows
        plan = Plan(self._template)
        expansion = block_diag(*(self._plan(plan, product) for product in products))
        if center:
            means = [(p.left.T @ p.right).ravel() / self.total_weight for p in products]
            plan.pairs.append((0, plan.operand(plan.constant * self._weight_scale)))
            expansion = np.column_stack([expansion, -np.concatenate(means)])
        sums = self._scanner.sums(plan.scores(root_weight), grouping, self._checksum, purpose)
        if not np.isfinite(sums.outer).all():
            raise DataError("The products of the columns overflow. Rescale the largest columns.")
        return OuterSum(expansion @ sums.outer @ expansion.T, sums.groups)

    def _plan(self, plan: Plan, product: Product) -> Floats:
        """Add the scores for one product, and return the matrix that turns them into it."""
        left = product.left.T @ self.basis.combinations
        right = product.right.T @ self.basis.combinations
        if len(right) == 1 and not product.left[self.basis.n_plain :].any():
            # Well-conditioned columns can be multiplied as they are and combined afterwards.
            used = np.flatnonzero(left.any(axis=0))
            factor = plan.operand(right[0] * self._weight_scale)
            plan.pairs += [(column, factor) for column in used.tolist()]
            return left[:, used]
        root = np.sqrt(self._weight_scale)
        lefts, rights = ([plan.operand(row * root) for row in side] for side in (left, right))
        # Controls are on both sides, and a b is b a: each distinct pair is summed once.
        positions: dict[frozenset[int], int] = {}
        for j in rights:
            for i in lefts:
                if frozenset((i, j)) not in positions:
                    positions[frozenset((i, j))] = len(positions)
                    plan.pairs.append((i, j))
        return np.eye(len(positions))[[positions[frozenset((i, j))] for i in lefts for j in rights]]
