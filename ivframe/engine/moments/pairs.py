"""The products of two columns, packed as a lower triangle. Column 0 is the constant 1."""

from collections.abc import Sequence

import numpy as np

from ivframe.arrays import Floats, Integers


def pairs(width: int) -> tuple[Integers, Integers]:
    """Each pair i >= j, in the order in which they are packed."""
    i, j = np.tril_indices(width)
    return i, j


def position(i: Integers, j: Integers) -> Integers:
    high = np.maximum(i, j)
    found: Integers = high * (high + 1) // 2 + np.minimum(i, j)
    return found


def among(columns: Sequence[int]) -> Integers:
    """Where the pairs of these columns are, among the pairs of all."""
    chosen = np.array(columns)
    i, j = pairs(len(chosen))
    return position(chosen[i], chosen[j])


def unpacked(products: Floats, width: int) -> Floats:
    return products[position(*np.indices((width, width)))]


def shifted(products: Floats, offsets: Floats) -> Floats:
    """Sums of pairs, along the last axis, after `offsets` are added to the columns."""
    i, j = pairs(len(offsets))
    totals = products[..., position(np.arange(len(offsets)), np.array(0))]
    moved = totals + offsets * totals[..., :1]
    return products + offsets[i] * totals[..., j] + offsets[j] * moved[..., i]


def expansion(left: Floats, right: Floats) -> Floats:
    """Each row of `left` times that of `right`, as a combination of the pairs."""
    i, j = pairs(left.shape[1])
    weights: Floats = left[:, i] * right[:, j] + (i != j) * left[:, j] * right[:, i]
    return weights
