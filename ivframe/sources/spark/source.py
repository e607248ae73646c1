"""A Spark DataFrame of a classic session or of Spark Connect."""

from collections.abc import Mapping
from typing import Any

from ivframe.errors import ArgumentError
from ivframe.sources.column_types import ColumnType, Kind
from ivframe.sources.foreign_frames import ArrowSource
from ivframe.sources.source import RowSource, Source
from ivframe.sources.spark.session import SparkDatabase, session_zone, spark_errors
from ivframe.sources.spark.table import SparkTable
from ivframe.sources.workspace import Workspace

_KINDS = {
    **dict.fromkeys(("float", "double", "void"), Kind.FLOAT),
    **dict.fromkeys(("boolean", "byte", "short", "integer", "long"), Kind.INTEGER),
    **dict.fromkeys(("string", "char", "varchar"), Kind.TEXT),
    **dict.fromkeys(("timestamp", "timestamp_ntz"), Kind.DATETIME),
    **dict.fromkeys(("binary", "time", "daytimeinterval", "yearmonthinterval"), Kind.OTHER),
    "date": Kind.DATE,
}


class SparkSource(RowSource):
    """A Spark DataFrame."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame
        with spark_errors():
            self.columns, is_streaming = frame.columns, frame.isStreaming
        if is_streaming:
            raise ArgumentError(
                "A streaming DataFrame has no last row. Fit on a table that the stream writes."
            )

    def __getstate__(self) -> dict[str, Any]:
        """Work that is sent to the executors may refer to the source, and never reads it."""
        return {"columns": self.columns}

    def select(
        self, aliases: Mapping[str, str], workspace: Workspace
    ) -> tuple[SparkTable, dict[str, ColumnType]]:
        types, columns = {}, []
        with spark_errors():
            session, fields = self._frame.sparkSession, self._frame.schema.fields
            zone = session_zone(session)
            for name, alias in aliases.items():
                position = self.position(name)
                types[name] = _column_type(fields[position].dataType, zone)
                columns.append(f"{_normalised(f's{position}', types[name])} AS {alias}")
            # By position: Spark ignores case, and reads dots and backticks in a name as syntax.
            numbered = self._frame.toDF(*(f"s{position}" for position in range(len(fields))))
            used = numbered.selectExpr(*columns)
        database = workspace.watching(SparkDatabase(session, zone, workspace.journal))
        return SparkTable(database, database.naming(used)), types

    def collected(self) -> Source:
        with spark_errors():
            return ArrowSource(self._frame.toArrow())


def _column_type(dtype: Any, zone: str | None) -> ColumnType:
    name = dtype.typeName()
    if name == "decimal":
        return ColumnType(Kind.FLOAT if dtype.scale else Kind.INTEGER, dtype.simpleString())
    zone = zone if name == "timestamp" else None
    return ColumnType(_KINDS.get(name, Kind.NESTED), dtype.simpleString(), time_zone=zone)


def _normalised(column: str, column_type: ColumnType) -> str:
    if column_type.kind is Kind.FLOAT:
        return f"CAST({column} AS DOUBLE)"
    if column_type.name == "timestamp" and not column_type.time_zone:
        return f"CAST({column} AS TIMESTAMP_NTZ)"  # a fixed offset's clock repeats no hour
    if column_type.kind in (Kind.TEXT, Kind.OTHER) and column_type.name not in ("string", "binary"):
        # Or a column's own collation would merge levels in one kernel only.
        return f"CAST({column} AS STRING) COLLATE UTF8_BINARY"
    return f"CAST({column} AS TINYINT)" if column_type.name == "boolean" else column
