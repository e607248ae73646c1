"""The fits of thousands of groups at once, by the formulas of a single fit."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ivframe.arrays import Booleans, Floats
from ivframe.covariance import Choice, Cluster
from ivframe.engine import GroupSums
from ivframe.estimators.linear.estimate import Statistics


@dataclass(frozen=True)
class Batch:
    """The fits of the groups that are `regular`. The others must be fitted one at a time.

    `statistics` has each group's for every equation, and `equations` is that of each term in a
    system. With `small`, tests are on `df_resid`. `warnings` go by the groups' numbers.
    """

    regular: Booleans
    terms: list[str]
    values: Floats
    errors: Floats
    statistics: list[list[Statistics]]
    small: bool
    equations: list[str] = field(default_factory=list)
    warnings: dict[int, str] = field(default_factory=dict)


Batcher = Callable[[GroupSums], Batch]


def can_batch(vcov: Choice) -> bool:
    """Whether it is one of the covariances that the groups' sums give."""
    return vcov in ("unadjusted", "robust") or (type(vcov) is Cluster and len(vcov.columns) == 1)
