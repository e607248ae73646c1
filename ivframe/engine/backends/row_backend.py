"""What a back end does if its source has rows."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Generic, TypeVar, cast

import polars as pl

from ivframe.engine.backends.backend import Backend, Prepared, RowKernel
from ivframe.engine.backends.capabilities import Capability
from ivframe.engine.backends.sql.kernel import SqlKernel
from ivframe.engine.build import refusals
from ivframe.engine.build.pilot import Pilot
from ivframe.engine.effects.level_totals import LevelTotals
from ivframe.engine.effects.steps import LevelStep
from ivframe.engine.groups.partition import Partition
from ivframe.engine.prepare.columns import finish, prepare
from ivframe.engine.prepare.design import MAX_COLUMNS
from ivframe.engine.prepare.layout import Layout
from ivframe.engine.prepare.pivot import Pivot
from ivframe.engine.request import Request
from ivframe.engine.scan.results import Extent, Levels, Sums, source_changed
from ivframe.engine.scan.spec import Reduction, ScoreSpec
from ivframe.sources import RowSource, Source, Table, Workspace

_Table = TypeVar("_Table", bound=Table)


class RowBackend(Backend, Generic[_Table]):
    """A back end that prepares the source's rows as a table of its own kind, and scans that."""

    def __init__(self, source: Source | None, request: Request) -> None:
        super().__init__(source, request)
        self._pilot: Pilot | None = None
        self._step: LevelStep | None = None
        self._opened: _Table | None = None
        self._table: _Table | None = None

    @abstractmethod
    def kernel(
        self, extent: Extent, scores: ScoreSpec | None, reductions: Sequence[Reduction] = ()
    ) -> RowKernel:
        """The kernel for one scan, which without `scores` is for the levels of the factors."""

    def sql_kernel(self, extent: Extent) -> SqlKernel:
        return SqlKernel(self.table, self.prepare().layout, extent)

    @abstractmethod
    def census_by_level(self, scores: ScoreSpec, level_totals: LevelTotals) -> Sums:
        """As `census`, and fill in the totals for each level of the absorbed effects."""

    @abstractmethod
    def partition(self, by: Sequence[str], workspace: Workspace) -> Partition:
        """The source, split into groups."""

    @abstractmethod
    def group(self, key: pl.DataFrame) -> Source:
        """The rows whose columns have the values in `key`, a frame of one row."""

    def adjacent(self, table: Table, keys: Sequence[str]) -> Table:
        """A table in whose parts, when they are read in the order of `keys`, no group is split."""
        return table

    def shared_pilot(self, table: Table, layout: Layout) -> Pilot | None:
        """Centres for all the parts of a table, if it is read in several."""
        return None

    def levels(self) -> Levels:
        kernel = self.kernel(Extent(self.prepare().pilot.census.rows_read), None)
        with self.recorded("levels of the factors", kernel.name) as scan:
            levels = kernel.levels(MAX_COLUMNS)
            scan.rows = levels.rows
        return levels

    @property
    def row_source(self) -> RowSource:
        return cast(RowSource, self.source)

    @property
    def table(self) -> _Table:
        """The prepared rows, after any step that `pass_through` has set."""
        if self._table is None:
            self.prepare()
            self._table = self.stepped(cast(_Table, self._opened))
        return self._table

    def pass_through(self, step: LevelStep) -> None:
        """From now on, `table` has every batch go through `step`, and through no earlier one."""
        self._step, self._table = step, None

    def stepped(self, table: _Table) -> _Table:
        return table if self._step is None else self._with_step(table, self._step)

    def open_beside(self, request: Request) -> tuple[_Table, Layout]:
        """The same source under another request, until this run ends."""
        workspace = self.workspace
        table, layout = prepare(self.row_source, request, workspace)
        if request.is_long:
            table, layout = self._pivoted(table, layout, request)
        finished = cast(_Table, finish(table, layout, request.own_samples))
        sampled, self._pilot = self._with_pilot(finished, layout, self._pilot)
        return sampled, layout

    def check_times(self) -> None:
        """Raise unless the times are fit to go by, as they must be for lags."""
        if not self.request.goes_by_period:
            prepare(self.row_source, replace(self.request, within_panel=True), self.workspace)

    @abstractmethod
    def _with_pilot(
        self, table: _Table, layout: Layout, known: Pilot | None
    ) -> tuple[_Table, Pilot]:
        """The table to scan and its pilot, which is not taken again if it is `known`."""

    @abstractmethod
    def _with_step(self, table: _Table, step: LevelStep) -> _Table: ...

    @abstractmethod
    def _widened(self, long: _Table, pivot: Pivot) -> _Table | None:
        """The wide table, or None if no row is usable. It fills in the pivot's census."""

    def _open(self) -> Prepared:
        self._opened, layout = self.open_beside(self.request)
        return Prepared(layout, cast(Pilot, self._pilot))

    def _close(self) -> None:
        super()._close()
        self._opened = self._table = None

    def _pivoted(self, table: Table, layout: Layout, request: Request) -> tuple[Table, Layout]:
        """A long table, with a row for each time and an equation for each unit."""
        finished = cast(_Table, finish(table, layout, own_samples=False))
        long, pilot = self._with_pilot(finished, layout, None)
        pivot = Pivot(layout, request)
        rows = pivot.find_units(long, self.journal)
        with self.journal.scan("one row for each time", "arrow") as scan:
            wide = self._widened(long, pivot)
            scan.rows = pivot.census.rows_read
        if scan.rows != rows:
            raise source_changed()
        refusals.check_census(pivot.census, layout, request, self.journal)
        if wide is None:
            raise refusals.no_rows(pivot.census, layout, request, pilot)
        return wide, pivot.layout()


def with_rows(backend: Backend, capability: Capability, subject: str = "This") -> RowBackend[Any]:
    """The back end, if it declares a capability that takes rows. Otherwise it refuses."""
    backend.require(capability, subject)
    return cast(RowBackend[Any], backend)
