"""Turns anything a user holds into a table that can be scanned again."""

import os
import sys
from typing import Any

import polars as pl

from ivframe.errors import ArgumentError
from ivframe.sources.column_types import ColumnType, Kind
from ivframe.sources.column_uses import ColumnUses, DateStep, RetypedError, Use
from ivframe.sources.database_files import relation_in
from ivframe.sources.files import scan_files
from ivframe.sources.foreign_frames import ArrowSource, PandasSource
from ivframe.sources.read_options import Files, ReadOptions
from ivframe.sources.reading import reading
from ivframe.sources.relations import RelationSource
from ivframe.sources.source import LocalSource, PolarsSource, RowSource, Source
from ivframe.sources.spark import SparkSource, to_spark
from ivframe.sources.tables import (
    BatchSource,
    DuckDbTable,
    LocalTable,
    PolarsTable,
    SqlTable,
    Table,
)
from ivframe.sources.workspace import Workspace


def open_source(source: object) -> RowSource:
    """Wrap what the user passed. No rows are read but a CSV's first few and a workbook's."""
    with reading():
        if isinstance(source, pl.DataFrame):
            return PolarsSource(source.clone(), in_memory=True)
        if isinstance(source, pl.LazyFrame):
            return PolarsSource(source)
        if isinstance(source, Files):
            return scan_files(source._options)
        paths: Any = source if isinstance(source, list | tuple) else [source]
        if all(isinstance(path, str | os.PathLike) for path in paths):
            return scan_files(ReadOptions(tuple(map(os.fsdecode, paths))))
        if _is_a(source, "duckdb", "DuckDBPyRelation"):
            return RelationSource(source)
        if _is_a(source, "pandas", "DataFrame"):
            return PandasSource(source)
        if _is_a(source, "pyarrow", "Table") or _is_a(source, "pyarrow", "RecordBatch"):
            return ArrowSource(source)
    if _is_a(source, "pyspark.sql", "DataFrame"):
        return SparkSource(source)
    if _is_a(source, "pyspark.pandas", "DataFrame"):
        hint = "Pass frame.to_spark()."
    elif _is_a(source, "pyarrow", "RecordBatchReader"):
        hint = "It can be read only once. Pass reader.read_all(), or write it to Parquet."
    elif _is_a(source, "duckdb", "DuckDBPyConnection"):
        hint = "Pass a relation, such as con.table('t') or con.sql('SELECT ...')."
    else:
        hint = "Pass a polars, pandas or Spark frame, an Arrow table, a DuckDB relation, or paths."
    raise ArgumentError(f"A {type(source).__name__} is not a source of data. {hint}")


def _is_a(source: object, module: str, name: str) -> bool:
    """An isinstance that imports nothing: whoever holds such an object has its module loaded."""
    return module in sys.modules and isinstance(source, getattr(sys.modules[module], name))
