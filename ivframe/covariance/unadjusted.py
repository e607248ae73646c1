"""Homoskedastic, independent errors: S = (u'u/N) Z'Z/N. It needs no scan."""

import numpy as np

from ivframe.arrays import Floats
from ivframe.covariance.family import MomentCovariance
from ivframe.engine import Product, Sample


class UnadjustedFamily:
    description = "unadjusted"
    is_unadjusted = True

    def __init__(self, sample: Sample) -> None:
        self._sample = sample

    def estimate(self, *moments: Product, center: bool = False, purpose: str) -> MomentCovariance:
        sample = self._sample

        def block(a: Product, b: Product) -> Floats:
            squares = a.right.T @ b.right
            if center:
                means = np.outer(sample.means(a.right), sample.means(b.right))
                squares = squares - sample.total_weight * means
            return np.asarray(np.kron(a.left.T @ b.left, squares / sample.nobs), dtype=np.float64)

        return MomentCovariance(np.block([[block(a, b) for b in moments] for a in moments]))
