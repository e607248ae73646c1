"""A table is rows that can be scanned again, as batches or by SQL."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain
from typing import Self, TypeVar

import polars as pl

from ivframe import tuning
from ivframe.sources.databases import Batches, Database, SqlEngine
from ivframe.sources.lazy_batches import batches_of
from ivframe.sources.reading import reading
from ivframe.sources.workspace import Workspace

_Part = TypeVar("_Part")


@dataclass(frozen=True)
class _Step:
    """Columns computed row by row. One given by its position or its name is taken as it is."""

    columns: Mapping[str, pl.Expr | int | str]
    keeps_others: bool

    def planned(self, rows: pl.LazyFrame) -> pl.LazyFrame:
        columns = {n: pl.nth(c) if isinstance(c, int) else c for n, c in self.columns.items()}
        return rows.with_columns(**columns) if self.keeps_others else rows.select(**columns)

    def applied(self, rows: pl.DataFrame) -> pl.DataFrame:
        plain = {n: c for n, c in self.columns.items() if not isinstance(c, pl.Expr)}
        if self.keeps_others or len(plain) < len(self.columns):
            return self.planned(rows.lazy()).collect(engine="in-memory")
        # Even a renaming query would wait for a thread that is busy decoding.
        return pl.DataFrame(
            [
                (rows.to_series(c) if isinstance(c, int) else rows.get_column(c)).alias(name)
                for name, c in plain.items()
            ]
        )


class BatchSource(ABC):
    """Rows that this process can read, a batch at a time."""

    @abstractmethod
    def empty(self) -> pl.DataFrame:
        """The columns, with no rows."""

    @abstractmethod
    def batches(self, order: Sequence[str] = ()) -> Batches:
        """Every row, sorted by `order` if that is given."""


class Table(ABC):
    """Rows that can be scanned again. The columns have the engine's names, which SQL can take."""

    @abstractmethod
    def as_sql(self) -> "SqlTable": ...

    @abstractmethod
    def fold(
        self, work: Callable[[BatchSource], _Part], add: Callable[[_Part, _Part], _Part]
    ) -> _Part:
        """What `work` makes of the rows, where they are.

        If they lie on several machines, both functions are pickled and sent there. `work` may
        then read its part only once, and `add` joins the results in any order.
        """


class LocalTable(Table, BatchSource):
    """A table that this process reads."""

    @abstractmethod
    def head(self, rows: int) -> pl.DataFrame:
        """At least `rows` rows, or else the whole table."""

    @abstractmethod
    def as_sql(self) -> "DuckDbTable": ...

    def empty(self) -> pl.DataFrame:
        return self.head(0)

    def ordered(self) -> "LocalTable":
        """The same rows, in the order that the source has them."""
        return self

    def fold(
        self, work: Callable[[BatchSource], _Part], add: Callable[[_Part, _Part], _Part]
    ) -> _Part:
        return work(self)


class SqlTable(Table):
    """The rows of a query."""

    def __init__(self, database: SqlEngine, query: str) -> None:
        self.database = database
        self.query = query

    def querying(self, query: str) -> Self:
        """Other rows of the same database."""
        return type(self)(self.database, query)

    def as_sql(self) -> Self:
        return self


class DuckDbTable(SqlTable, LocalTable):
    """The rows of a query in DuckDB."""

    database: Database

    def head(self, rows: int) -> pl.DataFrame:
        with self.database.journal.scan("first rows", "sql") as scan:
            head = self.database.frame(f"SELECT * FROM (\n{self.query}\n) LIMIT {rows}")
            scan.rows = head.height
        return head

    def is_exhausted(self) -> bool:
        """Whether no row comes any more, as from a relation over a stream that was read."""
        with self.database.journal.scan("first row, again", "sql") as scan:
            scan.rows = len(self.database.fetch(f"SELECT 1 FROM (\n{self.query}\n) LIMIT 1"))
        return not scan.rows

    def batches(self, order: Sequence[str] = ()) -> Batches:
        keys = ", ".join(f"{key} ASC" for key in order)
        sql = f"SELECT * FROM (\n{self.query}\n) ORDER BY {keys}" if order else self.query
        return self.database.stream(sql)


class PolarsTable(LocalTable):
    """A LazyFrame, streamed and never collected, or a frame in memory.

    Reading `in_order` makes the last digits repeat, but on files it costs memory. `steps` are
    applied to each batch as it is taken, since polars queues 0.15 GB for a step in the plan.
    """

    def __init__(
        self,
        frame: pl.LazyFrame | pl.DataFrame,
        workspace: Workspace,
        *,
        in_order: bool = False,
        steps: Sequence[_Step] = (),
    ) -> None:
        self._frame = frame
        self._workspace = workspace
        self._in_order = in_order
        self._steps = steps
        self._begun: Iterator[pl.DataFrame] | None = None
        self._sql: DuckDbTable | None = None

    def computing(
        self, columns: Mapping[str, pl.Expr | int | str], *, keep_others: bool = False
    ) -> "PolarsTable":
        steps = [*self._steps, _Step(columns, keep_others)]
        return PolarsTable(self._frame, self._workspace, in_order=self._in_order, steps=steps)

    def ordered(self) -> "PolarsTable":
        return PolarsTable(self._frame, self._workspace, in_order=True, steps=self._steps)

    def filtered(self, condition: pl.Expr) -> "PolarsTable":
        """A condition goes in the plan, where it can spare a reader whole groups of rows."""
        frame = self._stepped(self._frame.lazy()).filter(condition)
        return PolarsTable(frame, self._workspace, in_order=self._in_order)

    def head(self, rows: int) -> pl.DataFrame:
        stream, seen, count = self._stream(), deque[pl.DataFrame](), 0
        self._workspace.cleanup.callback(stream.close)
        while count < rows and (batch := next(stream, None)) is not None:
            seen.append(batch)
            count += batch.height
        # The next scan carries on from here, so a costly plan is not run for its head alone.
        self._begun = chain((seen.popleft() for _ in range(len(seen))), stream)
        return pl.concat(seen, rechunk=False) if seen else self.empty()

    def batches(self, order: Sequence[str] = ()) -> Batches:
        if isinstance(self._frame, pl.DataFrame) and not self._steps:
            yield self._frame.sort(order) if order else self._frame
        elif order:
            yield from self.as_sql().batches(order)  # DuckDB's sort spills to disk
        else:
            begun, self._begun = self._begun, None
            for batch in begun or self._stream():
                self._workspace.journal.saw_rows(batch.height)
                yield batch

    def as_sql(self) -> DuckDbTable:
        if self._sql is None:
            database = self._workspace.database
            name = database.register(self.empty(), self.batches)
            self._sql = DuckDbTable(database, f"SELECT * FROM {name}")
        return self._sql

    def empty(self) -> pl.DataFrame:
        with reading():
            return pl.DataFrame(schema=self._stepped(self._frame.lazy()).collect_schema())

    def _stream(self) -> Batches:
        with reading():
            for batch in self._read():
                # A frame in memory comes as one batch, however long.
                for part in batch.iter_slices(tuning.MOST_POLARS_BATCH_ROWS):
                    for step in self._steps:
                        part = step.applied(part)
                    yield part

    def _read(self) -> Iterable[pl.DataFrame]:
        if isinstance(self._frame, pl.DataFrame):
            return [self._frame]
        return batches_of(self._frame, in_order=self._in_order)

    def _stepped(self, frame: pl.LazyFrame) -> pl.LazyFrame:
        return reduce(lambda rows, step: step.planned(rows), self._steps, frame)
