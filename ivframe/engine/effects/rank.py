"""How many of the absorbed effects' levels are independent."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ivframe import tuning
from ivframe.arrays import Floats, Integers
from ivframe.engine.effects.cells import Cells
from ivframe.engine.effects.equations import NormalEquations

# Up to this work, the equations of three or more effects are written out, for their exact rank.
_MOST_PRODUCTS = 200_000_000
_ZERO_EIGENVALUE = 1e-11
_COLUMNS_AT_A_TIME = 32

Components = tuple[Integers, Integers]


def connected_components(cells: Cells, sizes: tuple[int, int]) -> Components:
    """For each of two effects, the number of each level's component: those that rows link."""
    labels, count = np.arange(sum(sizes)), sum(sizes)
    for rows, block in cells.blocks():
        ends = np.repeat(labels[rows], np.diff(block.indptr)), labels[sizes[0] + block.indices]
        graph = sparse.coo_array((np.ones(block.nnz, dtype=bool), ends), (count, count))
        count, merged = csgraph.connected_components(graph, directed=False)
        labels = merged[labels].astype(np.int64)
    return labels[: sizes[0]], labels[sizes[0] :]


def rank_at_most(
    effects: Sequence[int],
    sizes: Sequence[int],
    n_components: Mapping[frozenset[int], int],
    beyond: Sequence[int] = (),
) -> int:
    """Each effect loses a level for each component that it forms with an earlier one.

    That is exact for two effects. With more, levels can be redundant in other ways too. The
    effects in `beyond` come first, and are not counted.
    """
    return sum(
        sizes[j]
        - max((n_components[frozenset((i, j))] for i in [*beyond, *effects[:place]]), default=0)
        for place, j in enumerate(effects)
    )


def exact_rank(equations: NormalEquations, weights: Sequence[Floats], rows: int) -> int | None:
    """None where it would cost too much."""
    roots = np.sqrt(np.concatenate(weights[1:]))
    if len(roots) > tuning.MOST_LEVELS_RANKED or len(roots) * rows > _MOST_PRODUCTS:
        return None
    pieces = np.array_split(np.diag(1 / roots), 1 + len(roots) // _COLUMNS_AT_A_TIME, axis=1)
    matrix = np.hstack([equations.times(piece) for piece in pieces]) / roots[:, None]
    return len(weights[0]) + int(np.sum(np.linalg.eigvalsh(matrix) > _ZERO_EIGENVALUE))
