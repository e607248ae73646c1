"""Errors correlated within clusters: the robust S of cluster totals, or S1 + S2 - S12 for two."""

from dataclasses import dataclass

import numpy as np

from ivframe.covariance.family import Family, MomentCovariance
from ivframe.engine import Grouping, Product, Summable
from ivframe.errors import DataError, OptionError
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


class ClusterFamily(Family):
    def __init__(self, sample: Summable, choice: Cluster, journal: Journal) -> None:
        super().__init__(sample)
        self._journal = journal
        self.description = f"clustered by {' and '.join(choice.columns)}"
        keys = list(map(sample.request.columns_of_cluster, choice.columns))
        self.groupings = [(1, Grouping(each)) for each in keys]
        if len(keys) == 2:
            self.groupings.append((-1, Grouping(tuple(dict.fromkeys(keys[0] + keys[1])))))

    def estimate(self, *moments: Product, center: bool = False, purpose: str) -> MomentCovariance:
        parts, counts = [], []
        for sign, grouping in self.groupings:
            title = f"{purpose}, by {' and '.join(grouping.keys)}"
            total = self._sample.outer(moments, grouping, center=center, purpose=title)
            parts.append(sign * total.matrix)
            if sign > 0:
                check_cluster_count(total.groups, "cluster", "^".join(grouping.keys), self._journal)
                counts.append(total.groups)
        return self._counting_effects(
            np.sum(parts, axis=0), tuple(counts), [g.keys for _, g in self.groupings]
        )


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
