"""The cross products of every group at once, for models whose columns are all numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np
from scipy.sparse import csr_array

from ivframe.arrays import Floats, Integers
from ivframe.engine.backends.backend import Backend
from ivframe.engine.backends.capabilities import Capability
from ivframe.engine.backends.choice import in_polars
from ivframe.engine.backends.stream.totals import add_by_slot
from ivframe.engine.build import refusals
from ivframe.engine.effects.numbering import grown
from ivframe.engine.groups.padding import (
    MOST_EQUATIONS,
    GroupRows,
    OneAtATimeError,
    check_size,
    layouts,
)
from ivframe.engine.prepare.columns import aliases_of, finish, prepare
from ivframe.engine.prepare.design import Design, Roles
from ivframe.engine.prepare.joint_designs import designs_of
from ivframe.engine.prepare.layout import Layout
from ivframe.engine.request import Request
from ivframe.engine.scan.results import source_changed
from ivframe.engine.scan.runner import rounding_bound
from ivframe.journal import Journal
from ivframe.sources import LocalTable, Workspace

_Result = TypeVar("_Result")
# From some patterns and their rows' values, the two factors of each row's scores.
Factors = Callable[[Integers, Floats], tuple[Floats, Floats]]

_MOST_COLUMNS = 100


def with_group_sums(
    backend: Backend, by: Sequence[str], journal: Journal, use: Callable[["GroupSums"], _Result]
) -> _Result | None:
    """None for a request that only fits of one group at a time can serve."""
    source, request = backend.source, backend.request
    is_plain = not (request.goes_by_period or request.absorbed or request.survey or request.is_long)
    is_plain &= len(request.models) <= MOST_EQUATIONS and len(request.clusters) <= 1
    if not is_plain or Capability.STACKED_GROUPS not in backend.capabilities:
        return None
    workspace = Workspace(journal)

    def work() -> _Result | None:
        aliases_of(source, request, by)  # for its errors
        # As the groups fitted one at a time are read, so that their keys are of the same types.
        labelled = replace(request, labels=tuple(by))
        table, layout = prepare(in_polars(source), labelled, workspace)
        if layout.factors or layout.rounded_keys or layout.width > _MOST_COLUMNS:
            return None
        table = finish(table, layout, request.own_samples)
        try:
            with np.errstate(all="ignore"):
                return use(_summed(cast(LocalTable, table), layout, labelled, journal))
        except OneAtATimeError:
            return None

    return workspace.run(work)


def _summed(table: LocalTable, layout: Layout, request: Request, journal: Journal) -> "GroupSums":
    """The cross products in each group of the request's `labels`, from one scan."""
    designs = designs_of(layout.equations, {}, request)
    if any(len({c.value for c in d.columns[1:]}) < len(d.columns) - 1 for d in designs):
        raise OneAtATimeError
    if any(len(design.instruments) < len(design.endogenous) for design in designs):
        raise OneAtATimeError
    values = _values_of(designs)
    stacked = sum(2 + len(design.exogenous) + len(design.endogenous) for design in designs)
    is_centred, cells = all(d.intercept for d in designs), max(stacked, 1 + len(values)) ** 2
    rows = GroupRows(table, layout, values, is_centred, cells)

    grams = np.zeros((0, 1 + len(values), 1 + len(values)))
    with journal.scan("cross products by group", "arrow") as scan:
        for patterns, padded, weights, _ in rows.padded(is_first=True):
            grams = grown(grams, rows.patterns.count)
            weighted = padded * weights[..., None] if layout.is_weighted else padded
            grams[patterns] += weighted.mT @ padded
        scan.rows = rows.census.rows_read
    if not len(grams) or rows.census.negative_weights:
        raise OneAtATimeError
    if rows.census.fractional_weights and request.weight_type == "frequency":
        raise OneAtATimeError
    refusals.check_census(rows.census, layout, request, journal)
    return GroupSums(rows, grams, designs, layout, request, journal)


def _values_of(designs: Sequence[Design]) -> list[str]:
    return list(dict.fromkeys(c.value for d in designs for c in d.columns if c.value))


@dataclass(frozen=True)
class EquationSums:
    """One equation's cross products in every group. Its arrays have a row for each group.

    `grams` are those of the columns less their `shifts`, and `positions` are those of the columns
    among all equations'.
    """

    name: str
    names: list[str]
    roles: Roles
    positions: list[int]
    grams: Floats
    shifts: Floats
    nobs: Integers
    n_dropped: Integers


class GroupSums:
    """The cross products of all the equations' columns in every group, and further sums on demand.

    `grams`, `counts`, `observed` and `owners` have a row for each pattern of each group.
    `weight_scale` makes each group's weights sum to its rows, unless they count rows.
    """

    def __init__(
        self,
        rows: GroupRows,
        grams: Floats,
        designs: Sequence[Design],
        layout: Layout,
        request: Request,
        journal: Journal,
    ) -> None:
        self.request, self.types = request, layout.types
        self._rows, self._is_weighted, self._journal = rows, layout.is_weighted, journal
        count, values = rows.patterns.count, _values_of(designs)
        named = dict(zip(layout.equations[0].extras, request.labels, strict=True))
        self.keys, self.keyless = rows.groups.levels.rename(named), rows.keyless
        self.grams: Floats = grown(grams, count)[:count]
        self.owners, self.observed = rows.owners[:count], rows.observed[:count]
        self._sizes, weights = rows.rows[:count], self.grams[:, 0, 0]
        totals = self.by_group(weights)
        nobs = self._observations(totals, self.by_group(self._sizes))
        self.weight_scale = np.ones(len(nobs)) if request.weights_count_rows else nobs / totals
        # Weights that count rows do so up to the rounding down of their total.
        counted = weights * (nobs / totals)[self.owners]
        self.counts: Any = counted if request.weights_count_rows else 1.0 * self._sizes
        self.equations = [
            self._equation(number, equation.name, design, values)
            for number, (equation, design) in enumerate(zip(layout.equations, designs, strict=True))
        ]

    def by_group(self, by_pattern: Any) -> Any:
        """Each group's total of an array that has a row for each pattern."""
        count, groups = len(self.owners), self.keys.height
        ones = np.ones(count, by_pattern.dtype)
        adding = csr_array((ones, (self.owners, np.arange(count))), (groups, count))
        return (adding @ by_pattern.reshape(count, -1)).reshape(groups, *by_pattern.shape[1:])

    def score_covariances(self, factors: Factors, count: int) -> tuple[Floats, Integers | None]:
        """Each group's, of `count` scores, with its number of clusters if any. It takes a scan."""
        rows, is_clustered, before = self._rows, bool(self.request.clusters), self._rows.census
        outer = np.zeros((self.keys.height if is_clustered else len(self.grams), count, count))
        diagonals = np.zeros(self.grams.shape[:2])
        owners, totals = np.zeros(0, np.int64), np.zeros((0, count))
        with self._journal.scan("moment covariances by group", "arrow") as scan:
            for patterns, values, weights, clusters in rows.padded(False, self.request.clusters):
                weighted = self._weighted(values, weights)
                diagonals[patterns] += np.einsum("gij,gij->gj", weighted, values)
                if self.request.weights_count_rows and not is_clustered:
                    weights = np.sqrt(weights)
                left, right = factors(patterns, values)
                scores = left * self._weighted(right, weights)
                if not is_clustered:
                    outer[patterns] += scores.mT @ scores
                    continue
                size = int(clusters.max()) + 1
                check_size(size * count)
                owners, totals = grown(owners, size), grown(totals, size)
                owners[clusters] = self.owners[patterns, None] + 1
                add_by_slot(totals, clusters.ravel(), scores.reshape(-1, count).T)
            scan.rows = int(self._sizes.sum())
        expected = np.diagonal(self.grams, axis1=1, axis2=2)
        slack = rounding_bound(self._sizes[:, None]) * expected
        differ = ~(np.abs(diagonals - expected) <= slack) & np.isfinite(expected)
        if differ.any() or rows.census != before:
            raise source_changed()
        if not is_clustered:
            return self.by_group(outer), None
        owners = owners[owners > 0] - 1
        for groups, places, is_real in layouts(owners, count):
            padded = totals[places] * is_real[..., None]
            outer[groups] += padded.mT @ padded
        return outer, np.bincount(owners, minlength=len(outer))

    def _equation(self, number: int, name: str, design: Design, values: list[str]) -> EquationSums:
        own = [1 + values.index(column.value) if column.value else 0 for column in design.columns]
        is_own, groups = self.observed[:, number], self.keys.height
        grams = self.grams[:, np.array(own)[:, None], own]
        grams[~is_own] = 0
        grams, rows = self.by_group(grams), self.by_group(self._sizes * is_own)
        return EquationSums(
            name=name,
            names=[column.name for column in design.columns],
            roles=Roles.of(design),
            positions=own,
            grams=grams,
            shifts=self._rows.shifts[:groups, own],
            nobs=self._observations(grams[:, 0, 0], rows),
            n_dropped=self._rows.read[:groups] - rows,
        )

    def _observations(self, weights: Floats, rows: Integers) -> Integers:
        totals = zip(np.nan_to_num(weights).tolist(), rows.tolist(), strict=True)
        return np.array([self.request.observations(*pair) for pair in totals])

    def _weighted(self, values: Floats, weights: Floats) -> Floats:
        return values * weights[..., None] if self._is_weighted else values
