"""Heteroskedastic, independent errors (White 1980): S = sum of g g' / N."""

from ivframe.covariance.family import Family, MomentCovariance
from ivframe.engine import BY_ROW, Product


class RobustFamily(Family):
    description = "robust"
    groupings = ((1, BY_ROW),)

    def estimate(self, *moments: Product, center: bool = False, purpose: str) -> MomentCovariance:
        total = self._sample.outer(moments, center=center, purpose=purpose)
        return self._counting_effects(total.matrix)
