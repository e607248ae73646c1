"""Opens a source as prepared rows, as often as a fit and its tests need them."""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

from ivframe.engine.backends.blas_threads import blas_threads
from ivframe.engine.backends.mapped_table import MappedTable
from ivframe.engine.backends.spark.effects import joined
from ivframe.engine.backends.spark.pilot import pilot_in_sql
from ivframe.engine.backends.stored.backend import open_stored
from ivframe.engine.build import refusals
from ivframe.engine.build.pilot import Pilot
from ivframe.engine.effects.steps import LevelStep
from ivframe.engine.moments.source import MomentSource
from ivframe.engine.prepare.columns import finish, prepare
from ivframe.engine.prepare.layout import Layout
from ivframe.engine.prepare.pivot import Pivot
from ivframe.engine.request import Request
from ivframe.errors import DataError
from ivframe.journal import Journal
from ivframe.sources import PolarsTable, Source, SparkTable, SqlTable, Table, Workspace

# A source of fewer cells than this (16 MB) is read once and kept.
_CELLS_KEPT = 2_000_000


_Result = TypeVar("_Result")


class Opened(NamedTuple):
    table: Table
    layout: Layout
    pilot: Pilot


class Rows:
    """A source's rows under one request. They are open only during `run`, and only if asked for.

    A pickled or copied fit leaves its source behind.
    """

    def __init__(self, source: Source | None, request: Request) -> None:
        self.request = request
        self._source = source
        self.computed = source.computed if source else {}
        self._has_run = False
        self._turn = threading.Lock()
        self._workspace: Workspace | None = None
        self._opened: Opened | None = None
        self._pilot: Pilot | None = None
        self._step: LevelStep | None = None
        self._table: Table | None = None

    def __reduce__(self) -> tuple[type["Rows"], tuple[None, Request]]:
        return Rows, (None, self.request)

    def run(self, journal: Journal, work: Callable[[], _Result]) -> _Result:
        workspace = Workspace(journal)

        def in_turn() -> _Result:
            with self._turn:
                self._workspace = workspace
                try:
                    return work()
                finally:
                    self._workspace = self._opened = self._table = None
                    self._has_run = True

        with blas_threads("one"):
            return workspace.run(in_turn)

    @property
    def source(self) -> Source:
        if self._source is None:
            raise DataError(
                "This needs another scan of the data, and a pickled or copied fit has no source. "
                "Fit it again, or save it and give iv.load the source=."
            )
        return self._source.reopened() if self._has_run else self._source

    @property
    def workspace(self) -> Workspace:
        assert self._workspace, "rows are read only during `run`"
        return self._workspace

    @property
    def opened(self) -> Opened:
        self._opened = self._opened or _open(self.source, self.request, self.workspace, self._pilot)
        self._pilot = self._opened.pilot
        return self._opened

    @property
    def table(self) -> Table:
        self._table = self._table or self.stepped(self.opened.table)
        return self._table

    def pass_through(self, step: LevelStep) -> None:
        """From now on, `table` has every batch go through `step`, and through no earlier one."""
        self._step, self._table = step, None

    def stepped(self, table: Table) -> Table:
        if self._step is None:
            return table
        if isinstance(table, SparkTable):
            return joined(table, self._step)
        return MappedTable(table, self._step, self.workspace)

    def beside(self, request: Request) -> tuple[Table, Layout]:
        """The same source under another request, until this run ends."""
        return _open(self.source, request, self.workspace, self._pilot)[:2]

    def check_times(self) -> None:
        """Raise unless the times are fit to go by, as they must be for lags."""
        if not self.request.goes_by_period:
            prepare(self.source, replace(self.request, within_panel=True), self.workspace)


def _open(
    source: Source, request: Request, workspace: Workspace, known: Pilot | None = None
) -> Opened:
    """A pilot that is `known` from an earlier opening is not taken again."""
    if isinstance(source, MomentSource):
        return Opened(*open_stored(source, request, workspace))
    table, layout = prepare(source, request, workspace)
    if request.is_long:
        long, pilot = _sized_up(
            finish(table, layout, own_samples=False), layout, request, workspace
        )
        pivot = Pivot(long, layout, request, workspace.journal)
        wide = pivot.table(long, workspace)
        refusals.check_census(pivot.census, layout, request, workspace.journal)
        if wide is None:
            raise refusals.no_rows(pivot.census, layout, request, pilot)
        table, layout = wide, pivot.layout()
    table = finish(table, layout, request.own_samples)
    table, pilot = _sized_up(table, layout, request, workspace, known)
    return Opened(table, layout, pilot)


def _sized_up(
    table: Table, layout: Layout, request: Request, workspace: Workspace, known: Pilot | None = None
) -> tuple[Table, Pilot]:
    if isinstance(table, SparkTable):
        return table, known or pilot_in_sql(table, layout)
    most_kept = _CELLS_KEPT // layout.width
    head = table.head(most_kept)
    is_left_in_database = isinstance(table, SqlTable) and request.compute == "sql"
    is_kept = workspace.journal.source_is_kept = head.height < most_kept and not is_left_in_database
    return PolarsTable(head, workspace) if is_kept else table, known or Pilot.of(head, layout)
