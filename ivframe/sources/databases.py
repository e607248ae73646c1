"""Where SQL runs: a private DuckDB database, or the connection behind a user's relation."""

import os
import tempfile
import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from typing import Any, Self

import polars as pl

from ivframe.errors import DataError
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
    def keep(self, sql: str, purpose: str) -> str:
        """A query for the same rows that is cheap to scan again, where that can be had."""

    @abstractmethod
    def _relation(self, sql: str) -> Any: ...

    @abstractmethod
    def _in_use(self) -> AbstractContextManager[None]:
        """Surrounds a statement, from its start to its last row."""

    @abstractmethod
    def interrupt(self) -> None: ...

    def fetch(self, sql: str) -> list[tuple[Any, ...]]:
        with self._running(sql) as call:
            return list(call(lambda: self._relation(sql).fetchall()))

    def frame(self, sql: str) -> pl.DataFrame:
        with self._running(sql) as call:
            return pl.DataFrame(call(lambda: self._relation(sql).to_arrow_table()))

    def stream(self, sql: str) -> Batches:
        with self._running(sql) as call:
            reader = call(lambda: self._relation(sql).to_arrow_reader(self.BATCH_ROWS))
            with closing(reader):
                while (batch := call(lambda: next(reader, None))) is not None:
                    yield pl.DataFrame(batch)

    @contextmanager
    def _running(self, sql: str) -> Iterator[Callable[[Callable[[], Any]], Any]]:
        """Gives a way to call DuckDB on another thread: on this one it can miss a Ctrl-C."""

        def call(work: Callable[[], Any]) -> Any:
            future = worker.submit(work)
            try:
                return future.result()
            finally:
                while not future.done():
                    self.interrupt()
                    wait([future], timeout=0.05)

        self.journal.saw_sql(sql)
        with self._in_use(), reading(), ThreadPoolExecutor(1) as worker:
            yield call


class BorrowedDatabase(Database):
    """The user's connection. `view` names the relation within each query, and is not kept."""

    def __init__(self, relation: Any, journal: Journal) -> None:
        super().__init__(journal)
        self._source = relation
        self.view = f"ivframe_{uuid.uuid4().hex[:12]}"

    def keep(self, sql: str, purpose: str) -> str:
        return sql

    def _relation(self, sql: str) -> Any:
        return self._source.query(self.view, sql)

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        with one_thread_at_a_time:
            yield

    def interrupt(self) -> None:
        # A relation has no public way to its connection. Without this one, the query finishes.
        if connection := getattr(self._source, "_con", None):
            connection.interrupt()


class PrivateDatabase(Database):
    """An in-memory database with a bounded memory, which spills to a folder of its own."""

    def __init__(self, workspace: "Workspace") -> None:
        import duckdb

        super().__init__(workspace.journal)
        self._cancelled, cleanup = workspace.cancelled, workspace.cleanup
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
            with self._running(statement) as call:
                call(lambda: self._relation(statement))
        return f"SELECT * FROM {name}"

    def _relation(self, sql: str) -> Any:
        return self._connection.sql(sql)

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        try:
            yield
        except DataError:
            # DuckDB keeps only the text of what a stream raised.
            for stream in self._streams:
                if stream.failure is not None:
                    raise stream.failure from stream.failure.__cause__
            raise

    def interrupt(self) -> None:
        self._cancelled.set()
        self._connection.interrupt()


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
        self.cancelled = threading.Event()
        self._database: PrivateDatabase | None = None

    @property
    def database(self) -> PrivateDatabase:
        if self._database is None:
            with reading():
                self._database = PrivateDatabase(self)
        return self._database

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is KeyboardInterrupt:
            self.cancelled.set()
        self._database = None
        self.cleanup.close()
