"""Homoskedastic, independent errors: S = (u'u/N) Z'Z/N. It needs no scan."""

import numpy as np

from ivframe.covariance.family import MomentCovariance
from ivframe.engine import Product, Sample


class UnadjustedFamily:
    description = "unadjusted"
    is_unadjusted = True

    def __init__(self, sample: Sample) -> None:
        self._sample = sample

    def estimate(self, moments: Product, *, center: bool, purpose: str) -> MomentCovariance:
        squares = moments.right.T @ moments.right
        if center:
            means = self._sample.means(moments.right)
            squares = squares - self._sample.total_weight * np.outer(means, means)
        matrix = np.kron(moments.left.T @ moments.left, squares / self._sample.nobs)
        return MomentCovariance(np.asarray(matrix, dtype=np.float64))
