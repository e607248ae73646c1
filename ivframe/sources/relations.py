"""A DuckDB relation, computed on its own connection."""

import threading
from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl
from polars.io.plugins import register_io_source

from ivframe.sources.column_types import ColumnType, Kind
from ivframe.sources.databases import Batches, one_thread_at_a_time
from ivframe.sources.reading import reading
from ivframe.sources.source import PolarsSource, Source
from ivframe.sources.tables import SqlTable, Table
from ivframe.sources.workspace import Workspace

_KINDS = {
    **dict.fromkeys(("float", "double", "null", '"null"'), Kind.FLOAT),
    **dict.fromkeys(("varchar", "enum", "uuid"), Kind.TEXT),
    **dict.fromkeys(("list", "array", "struct", "map", "union", "variant"), Kind.NESTED),
    "boolean": Kind.INTEGER,
    "integer": Kind.INTEGER,
    "uinteger": Kind.INTEGER,
    "date": Kind.DATE,
}


class RelationSource(Source):
    def __init__(self, relation: Any) -> None:
        self._relation = relation
        with one_thread_at_a_time:
            self.columns = relation.columns

    def select(
        self, aliases: Mapping[str, str], workspace: Workspace
    ) -> tuple[Table, dict[str, ColumnType]]:
        types, columns = {}, []
        with reading(), one_thread_at_a_time:
            dtypes = self._relation.types
            for name, alias in aliases.items():
                position = self.position(name)
                types[name] = _column_type(dtypes[position])
                # By position: DuckDB ignores case, and no user's text enters the SQL.
                columns.append(f"{_normalised(f'#{position + 1}', types[name])} AS {alias}")
            database = workspace.borrow(self._relation.project(", ".join(columns)))
        return SqlTable(database, f"SELECT * FROM {database.view}"), types

    def as_polars(self) -> PolarsSource:
        with reading(), one_thread_at_a_time:
            empty = pl.DataFrame(self._relation.limit(0).to_arrow_table())
            orders = [_column_type(dtype).order for dtype in self._relation.types]
        schema = {
            name: pl.Enum(order) if order else dtype
            for name, dtype, order in zip(self.columns, empty.dtypes, orders, strict=True)
        }

        feed = _Feed(self, self._relation, pl.Schema(schema))
        return PolarsSource(register_io_source(feed.scan, schema=schema), feed.attach)


class _Feed:
    """Streams a relation to polars, which may abandon a scan and so leave the connection busy."""

    def __init__(self, source: Source, relation: Any, schema: pl.Schema) -> None:
        self._source, self._relation, self._schema = source, relation, schema
        self._streams: list[Batches] = []
        self._reading = threading.Lock()
        self._is_closed = False

    def attach(self, workspace: Workspace) -> None:
        self._is_closed = False
        self._database = workspace.borrow(self._relation)
        workspace.cleanup.callback(self._close)

    def scan(
        self, names: list[str] | None, predicate: pl.Expr | None, rows: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        wanted = pl.Schema({name: self._schema[name] for name in names or self._schema})
        columns = ", ".join(
            f"#{self._source.position(n) + 1} AS c{i}" for i, n in enumerate(wanted)
        )
        database = self._database
        limit = "" if rows is None else f" LIMIT {rows}"
        stream = database.stream(f"SELECT {columns} FROM {database.view}{limit}")
        self._streams.append(stream)
        while True:
            with self._reading:
                batch = None if self._is_closed else next(stream, None)
            if batch is None:
                return
            batch.columns = wanted.names()
            yield batch.cast(wanted) if predicate is None else batch.cast(wanted).filter(predicate)

    def _close(self) -> None:
        self._is_closed = True
        with self._reading:
            while self._streams:
                self._streams.pop().close()


def _column_type(dtype: Any) -> ColumnType:
    name = str(dtype.id)
    if name == "enum":
        return ColumnType(Kind.TEXT, "ENUM", order=tuple(dict(dtype.children)["values"]))
    if name == "decimal":
        kind = Kind.FLOAT if dict(dtype.children)["scale"] else Kind.INTEGER
    elif name.startswith("timestamp"):
        kind = Kind.DATETIME
    else:
        kind = _KINDS.get(name, Kind.INTEGER if name.endswith("int") else Kind.OTHER)
    return ColumnType(kind, str(dtype))


def _normalised(column: str, column_type: ColumnType) -> str:
    if column_type.kind is Kind.FLOAT:
        return f"CAST({column} AS DOUBLE)"
    if column_type.kind in (Kind.TEXT, Kind.OTHER):
        # Binary order, so that the connection's collation cannot merge levels in one kernel only.
        return f'CAST({column} AS VARCHAR) COLLATE "binary"'
    if column_type.name == "BOOLEAN":
        return f"CAST({column} AS TINYINT)"
    return column
