"""Moves the centres that the first rows suggested, where the whole sample shows them to be off.

The first rows may all be dropped, be singletons, weigh next to nothing, or lack an equation.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ivframe.arrays import Booleans, Floats
from ivframe.engine.prepare.design import DesignColumn

# The least share of a column's squares about its centre that must be left about its mean.
_LEAST_VARIATION = 1e-4
# It brings a number whose square overflows, or nearly underflows, back into range.
_RESCALING, _SMALLEST_SQUARE = 2.0**600, 1e-250


def better_centres(
    columns: Sequence[DesignColumn], gram: Floats, centres: Floats, scales: Floats
) -> Floats:
    """The weighted mean of each column whose centre is over 100 standard deviations from it.

    `gram` is that of the columns less their `centres`, times `scales`.
    """
    constants = {c.mask: j for j, c in enumerate(columns) if not (c.value or c.levels)}
    better = centres.copy()
    for j, column in enumerate(columns):
        if column.is_centred and column.levels:
            # The copy for a regime keeps the centre of its original, which comes before it.
            better[j] = better[columns.index(replace(column, levels=()))]
        elif column.is_centred and np.isfinite(gram[j, j]):
            constant = constants[column.mask]
            offset = gram[0, j] / gram[constant, constant] if gram[constant, constant] else 0.0
            if offset * gram[0, j] > (1 - _LEAST_VARIATION) * gram[j, j]:
                better[j] += offset / scales[j]
    return better


def better_scales(gram: Floats, scales: Floats, is_unseen: Booleans) -> Floats:
    """For the columns that the first rows did not have, whose squares are out of range."""
    if not is_unseen.any():
        return scales
    squares = np.diag(gram)
    needed = np.select(
        [~np.isfinite(squares), squares < _SMALLEST_SQUARE], [1 / _RESCALING, _RESCALING], 1.0
    )
    return np.where(is_unseen & (scales == 1), needed, scales)
