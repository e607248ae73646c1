"""What every family of covariances provides."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import Self

from ivframe.arrays import Floats
from ivframe.engine import Grouping, Product, Sample, Summable


@dataclass(frozen=True)
class MomentCovariance:
    """N times S, with no finite-sample factor, and the number of clusters in each dimension."""

    matrix: Floats
    cluster_counts: tuple[int, ...] = ()

    @property
    def clusters(self) -> int | None:
        return min(self.cluster_counts, default=None)


class Family(ABC):
    """`groupings` say which rows are multiplied together, each with the sign of its sum."""

    description: str
    is_unadjusted = False
    groupings: Sequence[tuple[int, Grouping]] = ()

    def __init__(self, sample: Summable) -> None:
        self._sample = sample

    @abstractmethod
    def estimate(self, *moments: Product, center: bool = False, purpose: str) -> MomentCovariance:
        """The joint covariance of the sums of `moments`, which have residuals on their right."""

    @property
    def sample(self) -> Summable:
        return self._sample

    def on(self, sample: Sample) -> Self:
        """The same covariance, automatic lags included, of other columns of the same rows."""
        moved = copy(self)
        moved._sample = sample
        return moved
