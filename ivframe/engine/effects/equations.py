"""The normal equations of the effects, and their solution by conjugate gradients.

Effect 0 has the most levels, and is solved for exactly in terms of the rest. The rest's equations
are singular, so each round solves them with a little added to the diagonal, and the next round
corrects for that.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from ivframe import tuning
from ivframe.arrays import Floats
from ivframe.engine.effects.cells import Cells, Matrix
from ivframe.engine.effects.preconditioner import approximate_inverse
from ivframe.errors import ConvergenceError
from ivframe.journal import Journal

# The last correction to the effects, as a share of a column's length, at which they are final.
TOLERANCE = 1e-10
_MOST_ROUNDS = 60
_RIDGE, _ROUNDING = 1e-12, 1e-13
# The most memory for which the equations of one effect are written out.
_MOST_ENTRIES = 10_000_000


class NormalEquations:
    """The normal equations of the effects' dummies, with the largest effect eliminated.

    `weights` are the levels'. `cells` have the earlier effect of each pair in their rows.
    """

    def __init__(
        self, weights: Sequence[Floats], cells: Mapping[tuple[int, int], Cells], journal: Journal
    ) -> None:
        self._weights, self._cells, self._journal = weights, cells, journal
        edges = accumulate(map(len, weights[1:]), initial=0)
        self._parts = {i + 1: slice(*ends) for i, ends in enumerate(pairwise(edges))}
        self._diagonal = np.concatenate([np.empty(0), *weights[1:]])[:, None]
        self._laplacians = {j: self._laplacian(j) for j in self._parts}

    def solve(self, totals: Sequence[Floats]) -> tuple[list[Floats], Floats]:
        """The effects of columns of length 1, a row to a level, and the effects' cross products."""
        means = totals[0] / self._weights[0][:, None]
        explained = means.T @ totals[0]
        if not self._parts:
            return [means], explained
        right = np.vstack(totals[1:]) - self._from_first(means)
        rest, left_over = self._solution(right)
        means -= self._to_first(rest)
        extra = rest.T @ (right + left_over)
        return [means, *(rest[part] for part in self._parts.values())], explained + (
            extra + extra.T
        ) / 2

    def times(self, rest: Floats) -> Floats:
        """The equations of the rest, with effect 0 eliminated, applied to values of theirs."""
        self._journal.stop_if_cancelled()
        if len(self._parts) == 1 and self._laplacians[1] is not None:
            return np.asarray(self._laplacians[1] @ rest)
        product = self._diagonal * rest - self._from_first(self._to_first(rest))
        for (i, j), cells in self._cells.items():
            for rows, block in cells.blocks() if i else ():
                product[self._parts[i]][rows] += block @ rest[self._parts[j]]
                product[self._parts[j]] += block.T @ rest[self._parts[i]][rows]
        return product

    def _solution(self, right: Floats) -> tuple[Floats, Floats]:
        roots, ridge = np.sqrt(self._diagonal), _RIDGE * self._diagonal
        inverses = {j: self._inverse(j) for j in self._parts}

        def precondition(values: Floats) -> Floats:
            return np.vstack([inverses[j](values[part]) for j, part in self._parts.items()])

        # All the columns go as one vector, so that a pass over the cells serves them all.
        def scaled(function: Callable[[Floats], Floats], units: Floats) -> Any:
            def apply(vector: Any) -> Any:
                return (function(vector.reshape(right.shape) * units) * units).ravel()

            return LinearOperator((right.size,) * 2, apply, dtype=np.float64)

        system = scaled(lambda values: self.times(values) + ridge * values, 1 / roots)
        rest, left_over = np.zeros_like(right), right
        for _ in range(_MOST_ROUNDS):
            step, failed = cg(
                system,
                (left_over / roots).ravel(),
                rtol=1e-8,
                atol=_ROUNDING,
                maxiter=tuning.MOST_EFFECT_ITERATIONS,
                M=scaled(precondition, roots),
            )
            if failed:
                break
            step = step.reshape(right.shape) / roots
            rest = rest + step
            before, left_over = left_over, right - self.times(rest)
            if np.sum(step * (before - left_over), axis=0).max() <= TOLERANCE**2:
                return rest, left_over
        raise ConvergenceError(
            f"The absorbed effects did not converge to a tolerance of {TOLERANCE:g}: too few rows "
            "connect their levels, or the weights differ too widely. Absorb fewer or coarser "
            "effects, or enter one with few levels as a factor, C(...)."
        )

    def _inverse(self, j: int) -> Callable[[Floats], Floats]:
        weights, laplacian = self._weights[j], self._laplacians[j]
        if laplacian is None:
            return lambda values: values / weights[:, None]
        return approximate_inverse((laplacian + sparse.diags_array(_RIDGE * weights)).tocsr())

    def _laplacian(self, j: int) -> Matrix | None:
        """Effect j's own equations, unless they are dense. Only levels that move between count."""
        size, products = len(self._weights[j]), 0
        links: Matrix = sparse.csr_array((size, size))
        for rows, block in self._cells[0, j].blocks():
            lengths = np.diff(block.indptr).astype(np.int64)
            products += int(lengths @ lengths)
            if products > tuning.MOST_EFFECT_PRODUCTS:
                return None
            for movers in _in_pieces(np.flatnonzero(lengths > 1), lengths):
                moves = block[movers]
                links += moves.T @ sparse.diags_array(1 / self._weights[0][rows][movers]) @ moves
                if links.nnz > _MOST_ENTRIES:
                    return None
        # Built from what is off the diagonal, so that the stayers' weight does not cancel.
        links -= sparse.diags_array(links.diagonal())
        return (sparse.diags_array(links.sum(axis=1)) - links).tocsr()

    def _to_first(self, rest: Floats) -> Floats:
        """The mean of the other effects in each level of effect 0."""
        sums = np.zeros((len(self._weights[0]), rest.shape[1]))
        for j, part in self._parts.items():
            for rows, block in self._cells[0, j].blocks():
                sums[rows] += block @ rest[part]
        sums /= self._weights[0][:, None]
        return sums

    def _from_first(self, first: Floats) -> Floats:
        """The total of effect 0 in each level of the others."""
        sums = np.zeros((len(self._diagonal), first.shape[1]))
        for j, part in self._parts.items():
            for rows, block in self._cells[0, j].blocks():
                sums[part] += block.T @ first[rows]
        return sums


def _in_pieces(rows: Any, lengths: Any) -> Iterator[Any]:
    """So that no piece's products are too many to hold."""
    pieces = np.cumsum(lengths[rows] ** 2) // _MOST_ENTRIES
    yield from np.split(rows, np.flatnonzero(np.diff(pieces)) + 1)
