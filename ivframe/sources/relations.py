"""A DuckDB relation, computed on its own connection."""

import re
from collections.abc import Mapping
from contextlib import closing
from typing import Any

import polars as pl

from ivframe.journal import Journal
from ivframe.sources.column_types import ColumnType, Kind
from ivframe.sources.databases import Batches, BorrowedDatabase, frame_of, one_thread_at_a_time
from ivframe.sources.feed import Feed
from ivframe.sources.reading import reading
from ivframe.sources.row_order import unordered_step_in_duckdb
from ivframe.sources.source import LocalSource, PolarsSource
from ivframe.sources.tables import DuckDbTable, Table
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
# polars has no type for these, and what Arrow makes of them depends on the connection's settings.
_ONLY_AS_TEXT = re.compile("INTERVAL|^(UUID|BIT|BIGNUM|TIME WITH TIME ZONE)$")


class RelationSource(LocalSource):
    """A DuckDB relation, which stays on the user's connection."""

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
        has_zone = any(each.name == "TIMESTAMP WITH TIME ZONE" for each in types.values())
        if has_zone and not _reads_clocks_plainly(database):
            return self.as_polars().select(aliases, workspace)
        return DuckDbTable(database, f"SELECT * FROM {database.view}"), types

    def as_polars(self) -> PolarsSource:
        def readable(position: int) -> str:
            is_text = types[position].id != "enum" and _ONLY_AS_TEXT.search(str(types[position]))
            column = f"CAST(#{position + 1} AS VARCHAR)" if is_text else f"#{position + 1}"
            return f"{column} AS c{position}"

        with reading(), one_thread_at_a_time:
            types = self._relation.types
            every = ", ".join(map(readable, range(len(types))))
            empty = frame_of(self._relation.project(every).limit(0).to_arrow_table())
            orders = [_column_type(dtype).order for dtype in types]
        schema = {
            name: pl.Enum(order) if order else dtype
            for name, dtype, order in zip(self.columns, empty.dtypes, orders, strict=True)
        }

        def batches(names: list[str], workspace: Workspace) -> Batches:
            columns = ", ".join(readable(self.position(name)) for name in names)
            database = workspace.borrow(self._relation)
            with closing(database.stream(f"SELECT {columns} FROM {database.view}")) as stream:
                for batch in stream:
                    batch.columns = names
                    yield batch.cast(pl.Schema({name: schema[name] for name in names}))

        feed = Feed(pl.Schema(schema), batches)
        return PolarsSource(feed.frame(), feed.attach, origin=self)

    def unordered_step(self) -> str | None:
        database = BorrowedDatabase(self._relation, Journal())
        preserves_order = database.setting("preserve_insertion_order")
        with reading(), one_thread_at_a_time:
            return unordered_step_in_duckdb(self._relation, preserves_order)


def _reads_clocks_plainly(database: BorrowedDatabase) -> bool:
    """Otherwise the connection would count another calendar's months, or refuse to find the day."""
    is_gregorian = database.setting("Calendar").lower() == "gregorian"
    return is_gregorian and not database.setting("disable_timestamptz_casts")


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
