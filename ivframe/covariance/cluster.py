"""Errors correlated within clusters: the robust S of cluster totals, or S1 + S2 - S12 for two."""

from dataclasses import dataclass

from ivframe.covariance.family import MomentCovariance
from ivframe.engine import Grouping, OuterSum, Product, Summable
from ivframe.errors import DataError, OptionError
from ivframe.journal import Journal

_FEW_CLUSTERS = 10


@dataclass(frozen=True, init=False, repr=False)
class Cluster:
    """Cluster-robust covariance, by one column or by two: `Cluster("firm", "year")`."""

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


class ClusterFamily:
    is_unadjusted = False

    def __init__(self, sample: Summable, choice: Cluster, journal: Journal) -> None:
        self._sample, self._columns, self._journal = sample, choice.columns, journal
        self.description = f"clustered by {' and '.join(choice.columns)}"

    def estimate(self, *moments: Product, center: bool = False, purpose: str) -> MomentCovariance:
        def by(*columns: str) -> OuterSum:
            title = f"{purpose}, by {' and '.join(columns)}"
            return self._sample.outer(moments, Grouping(columns), center=center, purpose=title)

        ways = []
        for column in self._columns:
            ways.append(by(column))
            check_cluster_count(ways[-1].groups, "cluster", column, self._journal)
        matrix = ways[0].matrix
        if len(ways) == 2:
            matrix = matrix + ways[1].matrix - by(*self._columns).matrix
        return MomentCovariance(matrix, tuple(way.groups for way in ways))


def check_cluster_count(count: int, noun: str, column: str, journal: Journal) -> None:
    if count == 1:
        raise DataError(
            f"{column!r} has one {noun} in the estimation sample, which leaves no variation "
            "between them to measure. Use another column, or vcov='robust'."
        )
    if count < _FEW_CLUSTERS:
        journal.warn(
            f"{column!r} has only {count} {noun}s. Standard errors from fewer than "
            f"{_FEW_CLUSTERS} are unreliable."
        )
