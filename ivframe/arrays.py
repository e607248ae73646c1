"""The array types that every layer passes around."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]

# OpenBLAS multiplies matrices up to this size without packing them, at twice the speed.
SMALL_PRODUCT = 900_000


def weighted_squares(values: Floats, weights: Floats) -> Floats:
    """The sum of the outer products of the columns of `values`, each times its weight."""
    width, count = values.shape
    squares, step = np.zeros((width, width)), max(SMALL_PRODUCT // width**2, 1_000)
    for start in range(0, count, step):
        part = values[:, start : start + step]
        squares += (part * weights[start : start + step]) @ part.T
    return squares
