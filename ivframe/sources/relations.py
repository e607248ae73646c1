"""A DuckDB relation, computed on its own connection."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Any

import polars as pl
from polars.io.plugins import register_io_source

from ivframe.sources.column_types import ColumnType, Kind
from ivframe.sources.databases import BorrowedDatabase, Workspace, one_thread_at_a_time
from ivframe.sources.reading import reading
from ivframe.sources.source import PolarsSource, Source
from ivframe.sources.tables import SqlTable, Table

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
            database = BorrowedDatabase(
                self._relation.project(", ".join(columns)), workspace.journal
            )
        return SqlTable(database, f"SELECT * FROM {database.view}"), types

    def as_polars(self) -> PolarsSource:
        with reading(), one_thread_at_a_time:
            empty = pl.DataFrame(self._relation.limit(0).to_arrow_table())
            orders = [_column_type(dtype).order for dtype in self._relation.types]
        schema = {
            name: pl.Enum(order) if order else dtype
            for name, dtype, order in zip(self.columns, empty.dtypes, orders, strict=True)
        }

        def scan(
            names: list[str] | None, predicate: pl.Expr | None, rows: int | None, _size: int | None
        ) -> Iterator[pl.DataFrame]:
            wanted = pl.Schema({name: schema[name] for name in names or self.columns})
            columns = ", ".join(f"#{self.position(name) + 1}" for name in wanted)
            with one_thread_at_a_time:
                relation = self._relation.project(columns)
                relation = relation if rows is None else relation.limit(rows)
                with closing(relation.to_arrow_reader(BorrowedDatabase.BATCH_ROWS)) as reader:
                    for batch in reader:
                        frame = pl.DataFrame(batch.rename_columns(list(wanted))).cast(wanted)
                        yield frame if predicate is None else frame.filter(predicate)

        return PolarsSource(register_io_source(scan, schema=schema))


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
