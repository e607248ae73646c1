"""A scan that gives each row's scores with its time, and with its partners' totals."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from ivframe.engine.backends.sql.kernel import SqlKernel, read_partners
from ivframe.engine.backends.stream.kernel import StreamKernel
from ivframe.engine.prepare.layout import Layout
from ivframe.engine.scan.results import Extent, Sums, TimedScores
from ivframe.engine.scan.runner import Scanner
from ivframe.engine.scan.spec import Grouping, ScoreSpec
from ivframe.sources import BatchSource, Table

_Total = TypeVar("_Total")


def scan_by_time(
    scanner: Scanner,
    scores: ScoreSpec,
    groupings: Sequence[tuple[int, Grouping]],
    summarise: Callable[[TimedScores], dict[Any, _Total]],
    add: Callable[[dict[Any, _Total], dict[Any, _Total]], dict[Any, _Total]],
) -> dict[Any, _Total]:
    """What `summarise` makes of each block of rows, added up. Local rows come in order of time."""
    backend = scanner.row_backend
    time = scanner.layout.keys[str(backend.request.time)]
    ways = [(sign, scanner.reduction(each).keys, each.lags) for sign, each in groupings]
    table: Table
    read: Callable[[BatchSource, str, Callable[[TimedScores], None]], Sums]
    if any(keys for _, keys, _ in ways):
        # Partners in a cluster or within a lag are found by SQL, whatever `compute` is.
        with_partners = backend.sql_kernel(scanner.extent).with_partners(scores, time, ways)
        table, read, kernel = with_partners, read_partners, SqlKernel.name
    else:
        table, kernel = backend.adjacent(backend.table, [time]), StreamKernel.name
        read = partial(_alone, scores, scanner.layout, scanner.extent)

    def work(part: BatchSource) -> tuple[Sums, dict[Any, _Total]]:
        found: dict[Any, _Total] = {}
        return read(part, time, lambda block: found.update(add(found, summarise(block)))), found

    return scanner.folded(table, work, add, "running sums", kernel)


def _alone(
    scores: ScoreSpec,
    layout: Layout,
    extent: Extent,
    table: BatchSource,
    time: str,
    take: Callable[[TimedScores], None],
) -> Sums:
    return StreamKernel(table, layout, extent).in_time(scores, time, take)
