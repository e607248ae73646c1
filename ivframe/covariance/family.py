"""What every family of covariances provides."""

from dataclasses import dataclass
from typing import Protocol

from ivframe.arrays import Floats
from ivframe.engine import Product


@dataclass(frozen=True)
class MomentCovariance:
    """N times S, with no finite-sample factor, and the number of clusters in each dimension."""

    matrix: Floats
    cluster_counts: tuple[int, ...] = ()

    @property
    def clusters(self) -> int | None:
        return min(self.cluster_counts, default=None)


class Family(Protocol):
    description: str
    is_unadjusted: bool

    def estimate(self, *moments: Product, center: bool = False, purpose: str) -> MomentCovariance:
        """The joint covariance of the sums of `moments`, which have residuals on their right."""
