"""Where SQL runs: a private DuckDB database, or the connection behind a user's relation."""

import os
import tempfile
import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any, Self

import polars as pl

from ivframe.journal import Journal
from ivframe.sources.reading import reading

Batches = Generator[pl.DataFrame, None, None]

# Threads cannot share a connection, and a relation does not say which one it has.
one_thread_at_a_time = threading.Lock()

_MEGABYTES_PER_THREAD = 512


class Database(ABC):
    BATCH_ROWS = 65_536

    def __init__(self, journal: Journal) -> None:
        self.journal = journal

    @abstractmethod
    @contextmanager
    def _query(self, sql: str) -> Iterator[Any]:
        """The relation for `sql`, valid inside the block."""

    @abstractmethod
    def keep(self, sql: str, purpose: str) -> str:
        """A query for the same rows that is cheap to scan again, where that can be had."""

    def fetch(self, sql: str) -> list[tuple[Any, ...]]:
        self.journal.saw_sql(sql)
        with self._query(sql) as relation:
            return list(relation.fetchall())

    def frame(self, sql: str) -> pl.DataFrame:
        self.journal.saw_sql(sql)
        with self._query(sql) as relation:
            return pl.DataFrame(relation.to_arrow_table())

    def stream(self, sql: str) -> Batches:
        self.journal.saw_sql(sql)
        with (
            self._query(sql) as relation,
            closing(relation.to_arrow_reader(self.BATCH_ROWS)) as reader,
        ):
            for batch in reader:
                yield pl.DataFrame(batch)


class BorrowedDatabase(Database):
    """The user's connection. It holds one temporary view during each query, and nothing after."""

    def __init__(self, relation: Any, journal: Journal) -> None:
        super().__init__(journal)
        self._relation = relation
        self.view = f"ivframe_{uuid.uuid4().hex[:12]}"

    @contextmanager
    def _query(self, sql: str) -> Iterator[Any]:
        import duckdb

        with one_thread_at_a_time, reading():
            try:
                yield self._relation.query(self.view, sql)
            finally:
                # This fails only in an aborted transaction, whose rollback drops the view.
                with suppress(duckdb.Error):
                    self._relation.query(self.view, f"DROP VIEW {self.view}")

    def keep(self, sql: str, purpose: str) -> str:
        return sql


class PrivateDatabase(Database):
    """An in-memory database with a bounded memory, which spills to a folder of its own."""

    def __init__(self, journal: Journal, cleanup: ExitStack) -> None:
        import duckdb

        super().__init__(journal)
        spill = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="ivframe-"))
        threads = pl.thread_pool_size()
        self._connection = duckdb.connect(
            config={
                "temp_directory": os.fspath(spill),
                "threads": threads,
                "memory_limit": f"{max(threads, 2) * _MEGABYTES_PER_THREAD}MB",
                "preserve_insertion_order": False,
                "python_enable_replacements": False,
            }
        )
        cleanup.callback(self._connection.close)
        self._connection.execute("SET enable_progress_bar = false")
        self._streams: list[_ArrowStream] = []
        self._tables = 0

    def register(self, empty: pl.DataFrame, open_batches: Callable[[], Batches]) -> str:
        """The name of a view that streams the batches anew each time it is scanned."""
        self._streams.append(_ArrowStream(empty, open_batches))
        name = f"source_{len(self._streams)}"
        with reading():
            self._connection.register(name, self._streams[-1])
        return name

    def keep(self, sql: str, purpose: str) -> str:
        self._tables += 1
        name = f"kept_{self._tables}"
        with self.journal.scan(purpose, "sql"):
            statement = f"CREATE TEMPORARY TABLE {name} AS\n{sql}"
            self.journal.saw_sql(statement)
            with self._query(statement):
                return f"SELECT * FROM {name}"

    @contextmanager
    def _query(self, sql: str) -> Iterator[Any]:
        try:
            with reading():
                yield self._connection.sql(sql)
        except BaseException:
            self._connection.interrupt()
            # DuckDB keeps only the text of what a stream raised.
            for stream in self._streams:
                if stream.failure is not None:
                    raise stream.failure from stream.failure.__cause__
            raise


class _ArrowStream:
    """Batches as DuckDB takes them. Given a LazyFrame itself, it would collect all of it."""

    def __init__(self, empty: pl.DataFrame, open_batches: Callable[[], Batches]) -> None:
        self._schema = empty.to_arrow().schema
        self._open_batches = open_batches
        self.failure: BaseException | None = None

    def __arrow_c_schema__(self) -> object:
        return self._schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        import pyarrow as pa

        reader: Any = pa.RecordBatchReader.from_batches(self._schema, self._batches())
        return reader.__arrow_c_stream__()

    def _batches(self) -> Iterator[Any]:
        try:
            for frame in self._open_batches():
                yield from frame.to_arrow().to_batches()
        except (Exception, KeyboardInterrupt) as error:
            self.failure = error
            raise


class Workspace:
    """What one fit opens in order to read. All of it is closed and removed on leaving."""

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self.cleanup = ExitStack()
        self._database: PrivateDatabase | None = None

    @property
    def database(self) -> PrivateDatabase:
        if self._database is None:
            with reading():
                self._database = PrivateDatabase(self.journal, self.cleanup)
        return self._database

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._database = None
        self.cleanup.close()
