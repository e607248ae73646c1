"""Homoskedastic, independent errors: S = (u'u/N) Z'Z/N. It needs no scan."""

import numpy as np

from ivframe.arrays import Floats
from ivframe.covariance.family import Family, MomentCovariance
from ivframe.engine import Product, Sample


class UnadjustedFamily(Family):
    description = "unadjusted"
    is_unadjusted = True
    _sample: Sample

    def estimate(self, *moments: Product, center: bool = False, purpose: str) -> MomentCovariance:
        sample = self._sample

        def block(a: Product, b: Product) -> Floats:
            squares = a.right.T @ b.right
            if center:
                means = np.outer(sample.means(a.right), sample.means(b.right))
                squares = squares - sample.total_weight * means
            return np.asarray(np.kron(a.left.T @ b.left, squares / sample.nobs), dtype=np.float64)

        return self._counting_effects(np.block([[block(a, b) for b in moments] for a in moments]))
