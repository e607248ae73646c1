"""Homoskedastic, independent errors: S = (u'u/N) Z'Z/N. It needs no scan."""

from collections.abc import Callable

import numpy as np

from ivframe.arrays import Floats
from ivframe.covariance.family import Family, MomentCovariance, covariance
from ivframe.engine import Product, Sample, SharedScan


@covariance(word="unadjusted")
class UnadjustedFamily(Family):
    """The covariance of one equation's moments under i.i.d. errors."""

    is_unadjusted = True
    _sample: Sample

    def ask(
        self, scan: SharedScan, *moments: Product, center: bool = False, purpose: str
    ) -> Callable[[], MomentCovariance]:
        sample = self._sample

        def block(a: Product, b: Product) -> Floats:
            squares = a.right.T @ b.right
            if center:
                means = np.outer(sample.means(a.right), sample.means(b.right))
                squares = squares - sample.total_weight * means
            return np.asarray(np.kron(a.left.T @ b.left, squares / sample.nobs), dtype=np.float64)

        matrix = np.block([[block(a, b) for b in moments] for a in moments])
        return lambda: self._counting_effects(matrix)
