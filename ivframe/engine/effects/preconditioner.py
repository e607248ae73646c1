"""An approximate inverse of a graph's Laplacian, for effects that few rows connect.

Trees and chains make conjugate gradients crawl, and cost nothing to eliminate exactly. What is left
is factorised if it is narrow, and is otherwise well connected, where its diagonal will do.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csgraph, diags_array
from scipy.sparse.linalg import splu

from ivframe import tuning
from ivframe.arrays import Booleans, Floats
from ivframe.engine.effects.cells import Matrix

_MOST_NEIGHBOURS, _LEAST_SHARE_ELIMINATED = 5, 0.03
_SMALL_ENOUGH = 300
_MOST_PRODUCTS = 3e9


def approximate_inverse(matrix: Matrix) -> Callable[[Floats], Floats]:
    """`matrix` is positive definite, and so is the linear function returned."""
    diagonal, size = matrix.diagonal()[:, None], matrix.shape[0]
    chosen = _apart_with_few_neighbours(matrix)
    if size > _SMALL_ENOUGH and chosen.sum() >= _LEAST_SHARE_ELIMINATED * size:
        return _eliminating(matrix, chosen) if not chosen.all() else lambda x: x / diagonal

    order = csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
    banded = matrix[order][:, order]
    widths = np.arange(size) - np.minimum.reduceat(banded.indices, banded.indptr[:-1]) + 0.0
    if widths.sum() > tuning.MOST_PRECONDITIONER_FILL or widths @ widths > _MOST_PRODUCTS:
        return lambda right: right / diagonal
    factors, back = splu(banded.tocsc(), "NATURAL", diag_pivot_thresh=0.0), np.argsort(order)
    return lambda right: factors.solve(right[order])[back]


def _apart_with_few_neighbours(matrix: Matrix) -> Booleans:
    """Those that come before all their neighbours, by degree and then at random."""
    neighbours = np.diff(matrix.indptr) - 1
    ranks = neighbours + np.random.default_rng(0).random(len(neighbours))
    is_first = ranks == np.minimum.reduceat(ranks[matrix.indices], matrix.indptr[:-1])
    chosen: Booleans = is_first & (neighbours <= _MOST_NEIGHBOURS)
    return chosen


def _eliminating(matrix: Matrix, chosen: Booleans) -> Callable[[Floats], Floats]:
    gone, kept = np.flatnonzero(chosen), np.flatnonzero(~chosen)
    pivots, links = matrix.diagonal()[gone], matrix[gone][:, kept]
    ratios = diags_array(1 / pivots) @ links
    inner = approximate_inverse((matrix[kept][:, kept] - links.T @ ratios).tocsr())

    def solve(right: Floats) -> Floats:
        found, own = np.empty_like(right), right[gone]
        found[kept] = rest = inner(right[kept] - ratios.T @ own)
        found[gone] = own / pivots[:, None] - ratios @ rest
        return found

    return solve
