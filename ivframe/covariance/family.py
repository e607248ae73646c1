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
    """N times S, and the number of clusters in each dimension.

    Its only finite-sample factor is N / (N - A), for the A `absorbed` effects that it counts.
    Effects that are nested in the clusters are not among them, but their constant is a coefficient
    to a finite-sample factor, as in Stata's xtreg.
    """

    matrix: Floats
    cluster_counts: tuple[int, ...] = ()
    absorbed: int = 0
    has_nested_effects: bool = False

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

    def _counting_effects(
        self,
        matrix: Floats,
        cluster_counts: tuple[int, ...] = (),
        clusterings: Sequence[Sequence[str]] = (),
    ) -> MomentCovariance:
        """Effects shrink the residuals, unless each lies within a cluster of some clustering."""
        sample = self._sample
        if not isinstance(sample, Sample) or sample.absorbed is None:
            return MomentCovariance(matrix, cluster_counts)
        nested = sample.absorbed.nested(clusterings)
        count = sample.absorbed.beyond[nested]
        inflated = matrix * sample.nobs / (sample.nobs - count)
        return MomentCovariance(inflated, cluster_counts, count, bool(nested))
