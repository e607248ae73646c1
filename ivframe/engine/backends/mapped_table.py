"""A table whose batches pass through a function, wherever they come from."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import closing

import polars as pl

from ivframe.sources import DuckDbTable, LocalTable, Workspace
from ivframe.sources.databases import Batches

BatchStep = Callable[[pl.DataFrame], Iterable[pl.DataFrame]]


class MappedTable(LocalTable):
    """A table whose batches pass through `function`.

    That keeps the rows' order, and gives at least one frame, if only an empty one.
    """

    def __init__(
        self,
        inner: LocalTable,
        function: BatchStep,
        workspace: Workspace,
    ) -> None:
        self._inner, self._function, self._workspace = inner, function, workspace
        self._sql: DuckDbTable | None = None

    def head(self, rows: int) -> pl.DataFrame:
        seen, count = list[pl.DataFrame](), 0
        if rows:
            with closing(self.batches()) as batches:
                while count < rows and (batch := next(batches, None)) is not None:
                    seen.append(batch)
                    count += batch.height
        return pl.concat(seen or self._function(self._inner.head(0).clear()))

    def batches(self, order: Sequence[str] = ()) -> Batches:
        with closing(self._inner.batches(order)) as batches:
            for batch in batches:
                yield from (made for made in self._function(batch) if made.height)

    def ordered(self) -> "MappedTable":
        return MappedTable(self._inner.ordered(), self._function, self._workspace)

    def as_sql(self) -> DuckDbTable:
        if self._sql is None:
            # The inner table may be streaming out of the workspace's own database.
            database = self._workspace.another_database()
            name = database.register(self.head(0), self._closed_at_the_end)
            self._sql = DuckDbTable(database, f"SELECT * FROM {name}")
        return self._sql

    def _closed_at_the_end(self) -> Batches:
        """A failed query leaves its stream open, which may hold the user's connection."""
        return self._workspace.cleanup.enter_context(closing(self.batches()))
