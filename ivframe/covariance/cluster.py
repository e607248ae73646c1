"""Errors correlated within clusters: the robust S of cluster totals, or S1 + S2 - S12 for two."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

from ivframe.covariance.family import Family, MomentCovariance, Series, covariance
from ivframe.engine import Grouping, OuterSum, Request, Summable
from ivframe.errors import DataError, OptionError
from ivframe.formula import combined_columns
from ivframe.journal import Journal

FEW_CLUSTERS = 10


@dataclass(frozen=True, init=False, repr=False)
class Cluster:
    """Cluster-robust covariance, by one column or by two: `Cluster("firm", "year")`.

    `Cluster("firm^year")` has a cluster for each combination.
    """

    columns: tuple[str, ...]

    def __init__(self, *columns: str) -> None:
        are_names = all(isinstance(column, str) for column in columns)
        if not are_names or len(columns) not in (1, 2) or len(set(columns)) < len(columns):
            raise OptionError(
                f"Clustering takes the name of one column, or of two different ones, not {columns}."
            )
        object.__setattr__(self, "columns", columns)

    def __repr__(self) -> str:
        return f"Cluster({', '.join(map(repr, self.columns))})"


@covariance(
    word="cluster", options=Cluster, flags={"cluster": ("texts", "cluster by one column or two")}
)
class ClusterFamily(Family):
    """The covariance of moments that are independent between clusters."""

    def __init__(
        self, sample: Summable, choice: Cluster, journal: Journal, pilot: Series = None
    ) -> None:
        super().__init__(sample, choice, journal)
        keys = list(map(sample.origin.request.columns_of_cluster, choice.columns))
        self.groupings = [(1, Grouping(each)) for each in keys]
        if len(keys) == 2:
            self.groupings.append((-1, Grouping(tuple(dict.fromkeys(keys[0] + keys[1])))))

    @classmethod
    def in_words(cls, choice: Cluster) -> str:
        return f"clustered by {' and '.join(choice.columns)}"

    @classmethod
    def with_columns(cls, choice: Cluster, request: Request, columns: Container[str]) -> Request:
        parts = ([name] if name in columns else combined_columns(name) for name in choice.columns)
        return replace(request, clusters=tuple(dict.fromkeys(chain(request.clusters, *parts))))

    @classmethod
    def choice_from(cls, settings: Mapping[str, Any]) -> Cluster:
        (columns,) = settings.values()
        return Cluster(*columns)

    def combined(self, sums: Sequence[OuterSum]) -> MomentCovariance:
        counts = [each.groups for each in sums[:2]]
        for count, (_, grouping) in zip(counts, self.groupings, strict=False):
            check_cluster_count(count, "cluster", "^".join(grouping.keys), self._journal)
        clusterings = [grouping.keys for _, grouping in self.groupings]
        return self._counting_effects(self._signed_total(sums), tuple(counts), clusterings)


def check_cluster_count(count: int, noun: str, column: str, journal: Journal) -> None:
    if count == 1:
        raise DataError(
            f"{column!r} has one {noun} in the estimation sample, which leaves no variation "
            "between them to measure. Use another column, or vcov='robust'."
        )
    if count < FEW_CLUSTERS:
        journal.warn(
            f"{column!r} has only {count} {noun}s. Standard errors from fewer than "
            f"{FEW_CLUSTERS} are unreliable."
        )
