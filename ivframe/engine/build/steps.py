"""Draws the estimation sample, and hands it to whatever will use it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from ivframe.engine.backends.backend import Rows
from ivframe.engine.backends.stored.kernel import StoredSums
from ivframe.engine.backends.stored.rank import vetted
from ivframe.engine.build.gram import FirstScans
from ivframe.engine.request import Request, TimeValue
from ivframe.engine.sample import Sample
from ivframe.engine.scan.spec import source_changed
from ivframe.engine.system_sample import SystemSample
from ivframe.journal import Journal
from ivframe.sources import Source, SparkTable, SqlTable

_Result = TypeVar("_Result")


def with_system(
    source: Source, request: Request, journal: Journal, use: Callable[[SystemSample], _Result]
) -> _Result:
    """Draw the sample and `use` it. Nothing stays open: later sums need `sample.again`."""
    rows = Rows(source, request)
    return rows.run(journal, lambda: use(_draw(rows)))


def with_sample(
    source: Source, request: Request, journal: Journal, use: Callable[[Sample], _Result]
) -> _Result:
    """The same for one equation."""
    return with_system(source, request, journal, lambda system: use(system.equations[0]))


def with_regimes(
    sample: Sample,
    starts: Sequence[TimeValue],
    breaking: Sequence[str],
    journal: Journal,
    use: Callable[[Sample], _Result],
) -> _Result:
    """Draw the same rows again, with the columns in `breaking` free to change at `starts`."""
    rows = sample.summer.scanner.rows

    def check() -> None:
        rows.check_times()
        sample.summer.check_rows()

    rows.run(journal, check)
    request = replace(rows.request, breaks=tuple(starts), breaking=tuple(breaking))
    return with_sample(rows.source, request, journal, use)


def _draw(rows: Rows) -> SystemSample:
    (table, _, pilot), request = rows.opened, rows.request
    first = FirstScans(rows)
    if isinstance(table, SqlTable) and pilot.census.rows_read and table.is_exhausted():
        raise source_changed()
    if request.absorbed:
        first = first.without_singletons()
    # A long table's panel has become its equations.
    system = first.system(replace(request, panel=None) if request.is_long else request)
    if isinstance(table, SparkTable) and request.lags():
        # Spark reads a row and its lag apart, so even one scan could mix two states of a source.
        system.summer.check_rows()
    if isinstance(table, StoredSums):
        return vetted(system, table, rows.workspace.journal)
    return system
