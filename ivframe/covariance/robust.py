"""Heteroskedastic, independent errors (White 1980): S = sum of g g' / N."""

from ivframe.covariance.family import MomentCovariance
from ivframe.engine import Product, Summable


class RobustFamily:
    description = "robust"
    is_unadjusted = False

    def __init__(self, sample: Summable) -> None:
        self._sample = sample

    def estimate(self, *moments: Product, center: bool = False, purpose: str) -> MomentCovariance:
        return MomentCovariance(self._sample.outer(moments, center=center, purpose=purpose).matrix)
