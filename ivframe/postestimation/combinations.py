"""Many functions of the coefficients, in memory that does not grow with their number squared."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ivframe import tuning
from ivframe.arrays import Floats
from ivframe.estimators import Coefficients
from ivframe.estimators.coefficients import sandwich
from ivframe.estimators.restrictions import RowSpace


@dataclass(frozen=True)
class Combined:
    """A set of estimates with their standard errors, which are NaN where not estimable.

    `gradients` is a sparse matrix with a row for each. One that the constraints fix has zeros.
    """

    labels: list[str]
    values: Floats
    errors: Floats
    gradients: Any
    coefficients: Coefficients

    @property
    def df(self) -> int | None:
        return self.coefficients.df

    def covariance(self) -> Floats:
        matrix = sandwich(self.gradients @ self.coefficients.root, self.coefficients.core)
        is_unknown = np.isnan(self.values)
        matrix[is_unknown], matrix[:, is_unknown] = np.nan, np.nan
        return matrix


def combined(
    coefficients: Coefficients,
    labels: list[str],
    blocks: Iterable[tuple[Floats, Floats]],
    part: slice,
) -> Combined:
    """Each block has some values, and their slopes in that `part` of the coefficients.

    A row of NaN is not estimable.
    """
    space, root = RowSpace(coefficients.constraints), coefficients.root
    weighted = root @ coefficients.core
    values, variances, gradients = [], [], []
    for own, slopes in blocks:
        is_known = np.isfinite(slopes).all(axis=1)
        rows = np.zeros((len(own), len(root) + 1))
        rows[:, :-1][is_known, part] = slopes[is_known]
        # What the constraints fix has no variance, rather than one that is all rounding.
        if len(coefficients.constraints):
            rows[[not space.remainder(row)[:-1].any() for row in rows]] = 0
        block: Any = sparse.csr_array(rows[:, :-1])
        gradients.append(block)
        values.append(np.where(is_known, own, np.nan))
        variances.append(np.where(is_known, np.vecdot(block @ root, block @ weighted), np.nan))
    errors = np.sqrt(np.maximum(np.concatenate(variances), 0))
    every = sparse.vstack(gradients, format="csr")
    return Combined(labels, np.concatenate(values), errors, every, coefficients)


def in_blocks(count: int, width: int, fewest: int = 1) -> Iterator[slice]:
    """Ranges of `count` rows that are each small enough to work on at this `width`."""
    step = fewest + tuning.COMBINATION_BLOCK_CELLS // width
    return (slice(start, start + step) for start in range(0, count, step))
