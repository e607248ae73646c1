"""The array types that every layer passes around."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]

EPSILON = float(np.finfo(np.float64).eps)

# OpenBLAS multiplies matrices up to this size without packing them, at twice the speed.
SMALL_PRODUCT = 900_000
_WIDEST_IN_PANELS, _PANEL = 64, 8


def add_outer(outer: Floats, block: Floats) -> None:
    """Add the outer products of the columns of `block`."""
    width, count = block.shape
    if not 0 < width <= _WIDEST_IN_PANELS:
        outer += block @ block.T
        return
    # In panels of the triangle, since the symmetric product has no path for small matrices.
    for first in range(0, width, _PANEL):
        panel, below = slice(first, first + _PANEL), slice(first + _PANEL, None)
        step = SMALL_PRODUCT // (_PANEL * (width - first))
        for start in range(0, count, step):
            part = block[:, start : start + step]
            outer[panel, first:] += part[panel] @ part[first:].T
        outer[below, panel] = outer[panel, below].T


def weighted_squares(values: Floats, weights: Floats) -> Floats:
    """The sum of the outer products of the columns of `values`, each times its weight."""
    width, count = values.shape
    squares, step = np.zeros((width, width)), max(SMALL_PRODUCT // width**2, 1_000)
    for start in range(0, count, step):
        part = values[:, start : start + step]
        squares += (part * weights[start : start + step]) @ part.T
    return squares
