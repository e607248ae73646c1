"""A scan that gives each row's scores with its time, and with its partners' totals."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from ivframe.engine.backends.sql.kernel import SqlKernel, read_partners
from ivframe.engine.backends.stream.kernel import StreamKernel
from ivframe.engine.prepare.layout import Layout
from ivframe.engine.scan.shared import Summer
from ivframe.engine.scan.spec import Extent, Grouping, ScoreSpec, Sums, TimedScores
from ivframe.sources import SparkTable, Table

_Total = TypeVar("_Total")
_Take = Callable[[TimedScores], None]


class TimedScan:
    def __init__(
        self, summer: Summer, scores: ScoreSpec, groupings: Sequence[tuple[int, Grouping]]
    ) -> None:
        self._scanner, self._checksum = scanner, _ = summer.scanner, summer.checksum
        self._table, layout, extent = scanner.rows.table, scanner.layout, scanner.extent
        self._time = layout.keys[str(scanner.rows.request.time)]
        ways = [(sign, scanner.keys(grouping), grouping.lags) for sign, grouping in groupings]
        # Partners in a cluster or within a lag are found by SQL, whatever `compute` is.
        self._is_joined = any(keys for _, keys, _ in ways)
        self._read: Callable[[Table, str, _Take], Sums] = partial(_alone, scores, layout, extent)
        if self._is_joined:
            kernel = SqlKernel(self._table, layout, extent)
            self._table, self._read = kernel.with_partners(scores, self._time, ways), read_partners

    def in_order(self, take: _Take) -> None:
        with self._scanner.recorded("running sums", "sql" if self._is_joined else "arrow") as scan:
            sums = self._read(self._table, self._time, take)
            scan.rows = sums.rows
        self._checksum.verify(sums)

    def in_parts(
        self,
        summarise: Callable[[TimedScores], dict[object, _Total]],
        add: Callable[[dict[object, _Total], dict[object, _Total]], dict[object, _Total]],
    ) -> dict[object, _Total]:
        """What `summarise` makes of each time, for rows that can be read only where they lie."""
        table, read, time = self._table, self._read, self._time

        def work(part: Table) -> tuple[Sums, dict[object, _Total]]:
            found: dict[object, _Total] = {}
            return read(part, time, lambda block: found.update(add(found, summarise(block)))), found

        if isinstance(table, SparkTable) and not self._is_joined:
            table = table.grouped([time])
        return self._scanner.folded(table, work, add, self._checksum, "sums by time")


def _alone(
    scores: ScoreSpec, layout: Layout, extent: Extent, table: Table, time: str, take: _Take
) -> Sums:
    return StreamKernel(table, layout, extent).in_time(scores, time, take)
