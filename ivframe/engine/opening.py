"""Opens a source as prepared rows, and keeps them in memory if they are few."""

from ivframe.engine import refusals
from ivframe.engine.layout import Layout
from ivframe.engine.pilot import Pilot
from ivframe.engine.request import Request
from ivframe.engine.rows import finish, prepare
from ivframe.engine.widening import Widening
from ivframe.sources import PolarsTable, Source, SqlTable, Table, Workspace

# A source of fewer cells than this (16 MB) is read once and kept.
_CELLS_KEPT = 2_000_000


def open_rows(
    source: Source, request: Request, workspace: Workspace
) -> tuple[Table, Layout, Pilot]:
    table, layout = prepare(source, request, workspace)
    if request.is_long:
        long, pilot = _sized_up(
            finish(table, layout, own_samples=False), layout, request, workspace
        )
        widening = Widening(long, layout, request, workspace)
        wide = widening.table()
        refusals.check_census(widening.census, layout, request, workspace.journal)
        if wide is None:
            raise refusals.no_rows(widening.census, layout, request, pilot)
        table, layout = wide, widening.layout()
    table, pilot = _sized_up(finish(table, layout, request.own_samples), layout, request, workspace)
    return table, layout, pilot


def _sized_up(
    table: Table, layout: Layout, request: Request, workspace: Workspace
) -> tuple[Table, Pilot]:
    most_kept = _CELLS_KEPT // layout.width
    head = table.head(most_kept)
    is_left_in_database = isinstance(table, SqlTable) and request.compute == "sql"
    is_kept = workspace.journal.source_is_kept = head.height < most_kept and not is_left_in_database
    return PolarsTable(head, workspace) if is_kept else table, Pilot(head, layout)
