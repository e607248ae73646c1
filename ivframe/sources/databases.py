"""Where SQL runs: a private DuckDB database, or the connection behind a user's relation."""

import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from typing import Any

import polars as pl

from ivframe import tuning
from ivframe.errors import DataError
from ivframe.journal import Journal
from ivframe.sources.reading import reading
from ivframe.sources.resources import Resources

Batches = Generator[pl.DataFrame, None, None]

# Threads cannot share a connection, and a relation does not say which one it has.
one_thread_at_a_time = threading.Lock()


def frame_of(rows: Any) -> pl.DataFrame:
    """DuckDB's Arrow table or batch, the same under `arrow_lossless_conversion` or not."""
    import pyarrow as pa

    for position, field in enumerate(rows.schema):
        if isinstance(field.type, pa.BaseExtensionType):
            extended = rows.column(position)
            is_chunked = isinstance(extended, pa.ChunkedArray)
            column = (extended.combine_chunks() if is_chunked else extended).storage
            if field.type.extension_name == "arrow.bool8":
                column = column.cast(pa.bool_())
            elif getattr(field.type, "type_name", "").endswith("hugeint"):
                column = column.view(pa.decimal128(38, 0))
            rows = rows.set_column(position, field.name, column)
    # The engine's names are in lower case, which `preserve_identifier_case` may change.
    return pl.DataFrame(rows.rename_columns([name.lower() for name in rows.schema.names]))


class SqlEngine(ABC):
    """Whatever runs the engine's SQL."""

    journal: Journal

    @abstractmethod
    def keep(self, sql: str, purpose: str) -> str:
        """A query for the same rows that is cheap to scan again, where that can be had."""

    @abstractmethod
    def fetch(self, sql: str) -> list[tuple[Any, ...]]: ...

    @abstractmethod
    def frame(self, sql: str) -> pl.DataFrame: ...

    @abstractmethod
    def interrupt(self) -> None:
        """From any thread, stop the statement under way, and never one of someone else's."""


class Database(SqlEngine):
    """A connection to DuckDB."""

    def __init__(self, journal: Journal, connection: Any) -> None:
        self.journal = journal
        self._connection = connection
        self._is_busy = False

    @abstractmethod
    def _relation(self, sql: str) -> Any: ...

    @abstractmethod
    def _turn(self) -> AbstractContextManager[object]:
        """Surrounds a statement, from its start to its last row."""

    def fetch(self, sql: str) -> list[tuple[Any, ...]]:
        with self._running(sql) as relation:
            return list(relation.fetchall())

    def frame(self, sql: str) -> pl.DataFrame:
        with self._running(sql) as relation:
            return frame_of(relation.to_arrow_table())

    def stream(self, sql: str) -> Batches:
        with (
            self._running(sql) as relation,
            closing(relation.to_arrow_reader(tuning.DUCKDB_BATCH_ROWS)) as reader,
        ):
            for batch in reader:
                yield frame_of(batch)

    def interrupt(self) -> None:
        if self._is_busy and self._connection is not None:
            with suppress(Exception):  # it may have closed meanwhile
                self._connection.interrupt()

    @contextmanager
    def _running(self, sql: str) -> Iterator[Any]:
        self.journal.saw_sql(sql)
        with self._turn():
            self._is_busy = True
            try:
                with reading():
                    yield self._relation(sql)
            finally:
                self._is_busy = False


class BorrowedDatabase(Database):
    """The user's connection. `view` names the relation within each query, and is not kept."""

    def __init__(self, relation: Any, journal: Journal) -> None:
        # A relation has no public way to its connection. Without this one, Ctrl-C still returns,
        # but the query runs on.
        super().__init__(journal, getattr(relation, "_con", None))
        self._source = relation
        self._binding = threading.Lock()
        self.view = f"ivframe_{uuid.uuid4().hex[:12]}"

    def keep(self, sql: str, purpose: str) -> str:
        return sql

    def setting(self, name: str) -> Any:
        with self._turn(), reading():
            return self._relation(f"SELECT current_setting('{name}')").fetchall()[0][0]

    def _relation(self, sql: str) -> Any:
        with self._binding:
            return self._source.query(self.view, sql)

    def interrupt(self) -> None:
        # DuckDB makes a view and drops it as it binds a query. An interrupt could leave it there.
        if self._binding.acquire(blocking=False):
            try:
                super().interrupt()
            finally:
                self._binding.release()

    @contextmanager
    def _turn(self) -> Iterator[None]:
        with one_thread_at_a_time:
            try:
                yield
            except DataError as error:
                if "ROLLBACK" in str(error) or not self._is_aborted():
                    raise
                raise DataError(
                    f"{error}\nAs after any query that fails, DuckDB has aborted the connection's "
                    "open transaction. Run ROLLBACK before using it again."
                ) from error.__cause__

    def _is_aborted(self) -> bool:
        import duckdb

        try:
            self._relation("SELECT 1").fetchall()
        except duckdb.Error as error:
            return isinstance(error, duckdb.TransactionException)
        return False


class PrivateDatabase(Database):
    """A connection to the work's own in-memory database. Its tables end with it.

    The first connection gets the `resources`, and fits the limits to its first view's width. Later
    a query may be running, and DuckDB would wait for it to change its threads.
    """

    def __init__(self, journal: Journal, connection: Any, resources: Resources | None) -> None:
        super().__init__(journal, connection)
        self._resources = resources
        self._connection.execute("SET enable_progress_bar = false")
        self._streams: list[_ArrowStream] = []
        self._tables = 0

    def register(self, empty: pl.DataFrame, open_batches: Callable[[], Batches]) -> str:
        """The name of a view that streams the batches anew each time it is scanned."""
        self._streams.append(_ArrowStream(empty, open_batches))
        name = f"source_{len(self._streams)}"
        with reading():
            if self._resources and len(self._streams) == 1:
                for setting, value in self._resources.duckdb_limits(empty.width).items():
                    self._connection.execute(f"SET {setting} = '{value}'")
            self._connection.register(name, self._streams[-1])
        return name

    def keep(self, sql: str, purpose: str) -> str:
        self._tables += 1
        name = f"kept_{self._tables}"
        statement = f"CREATE TEMPORARY TABLE {name} AS\n{sql}"
        with self.journal.scan(purpose, "sql"), self._running(statement):
            return f"SELECT * FROM {name}"

    def _relation(self, sql: str) -> Any:
        return self._connection.sql(sql)

    @contextmanager
    def _turn(self) -> Iterator[None]:
        try:
            yield
        except DataError:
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
        except Exception as error:
            self.failure = error
            raise
