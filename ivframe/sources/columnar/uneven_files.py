"""Scans files that differ in their columns, or whose partition keys polars would misread."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

import polars as pl
from polars.io.plugins import register_io_source

from ivframe.errors import DataError
from ivframe.journal import Journal
from ivframe.sources.columnar.schemas import common_type
from ivframe.sources.columnar.table import ColumnarTable, named, scan
from ivframe.sources.lazy_batches import batches_of
from ivframe.sources.workspace import Workspace

_PATH = "ivframe: path"


class UnevenFiles:
    """A scan of files that differ in their columns.

    Files in a row that agree in the columns wanted are one scan. No other column matters.
    """

    def __init__(self, table: ColumnarTable) -> None:
        self._table = table
        self._journals: list[Journal] = []

    def frame(self) -> pl.LazyFrame:
        return register_io_source(self._batches, schema=self._table.schema)

    def attach(self, workspace: Workspace) -> None:
        """Its journal gets the warnings, until the work ends."""
        self._journals.append(workspace.journal)
        workspace.cleanup.callback(self._journals.remove, workspace.journal)

    def _batches(
        self, names: list[str] | None, predicate: pl.Expr | None, rows: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        table = self._table
        names = names or table.schema.names()
        for name in set(names).intersection(table.doubts):
            self._warn(table.doubts[name])

        def layout(i: int) -> object:
            """polars can pass over the unwanted columns of Parquet, but not of IPC."""
            schema = table.schemas[i]
            own = [schema.get(n) for n in names] if table.file_format == "Parquet" else id(schema)
            return own, [name in table.folders[i] for name in names]

        # A limit on the rows counts those that fail the condition too.
        conditions = [] if predicate is None or rows is not None else _conjuncts(predicate)
        told = set[str]()
        for _layout, run in groupby(self._unpruned(conditions), layout):
            for batch in self._run(list(run), names, conditions, told):
                if rows is not None:
                    batch, rows = batch.head(rows), rows - batch.height
                yield batch if predicate is None else batch.filter(predicate)
                if rows is not None and rows <= 0:
                    return

    def _unpruned(self, conditions: Sequence[pl.Expr]) -> list[int]:
        """The files whose keys fail none of the conditions."""
        table = self._table
        everywhere = {
            name: values
            for name, values in table.keys.items()
            if all(name in keys for keys in table.folders)
        }
        keys = pl.DataFrame({**everywhere, _PATH: range(len(table.files))})
        return keys.filter(*_only_on(everywhere, conditions))[_PATH].to_list()

    def _run(
        self, run: list[int], names: Sequence[str], conditions: Sequence[pl.Expr], told: set[str]
    ) -> Iterator[pl.DataFrame]:
        table = self._table
        files, schema = [table.files[i] for i in run], table.schemas[run[0]]
        keyed = [name for name in names if name in table.keys and name in table.folders[run[0]]]
        own = {name: schema[name] for name in names if name in schema and name not in keyed}
        options: dict[str, Any] = {"include_file_paths": _PATH}
        if table.file_format == "Parquet":
            options |= {"schema": own, "extra_columns": "ignore"}
        paths = pl.Series([str(file) for file in files])
        frame = scan(files, table.file_format, **options).select(*map(named, own), _PATH)
        unchanged = [name for name, dtype in own.items() if dtype == table.schema[name]]
        frame = frame.filter(*_only_on(unchanged, conditions))
        for batch in batches_of(frame, in_order=True):
            if not batch.height:
                continue
            columns = []
            for name in names:
                if name in own:
                    columns.append(self._converted(batch[name], batch[_PATH]))
                elif name in keyed:
                    places = batch[_PATH].replace_strict(paths, run, return_dtype=pl.Int64)
                    columns.append(table.keys[name].gather(places))
                else:
                    columns.append(pl.Series(name, dtype=table.schema[name]).clear(batch.height))
                    if name not in told:
                        told.add(name)
                        self._warn(_lacking(name, batch[_PATH][0]))
            yield pl.DataFrame(columns)

    def _converted(self, column: pl.Series, paths: pl.Series) -> pl.Series:
        """In the table's type, which must hold the very same values."""
        name, dtype = column.name, self._table.schema[column.name]
        if column.dtype == dtype:
            return column
        if column.null_count() == len(column):
            return pl.Series(name, dtype=dtype).clear(len(column))
        if common_type([column.dtype, dtype]) != dtype:
            raise DataError(
                f"Column {name!r} has type {self._table.first_with(name)}, but {column.dtype} in "
                f"{paths.filter(column.is_not_null())[0]!r}. Write the files with one type for it."
            )
        converted = column.cast(dtype, strict=False)
        has_places = isinstance(column.dtype, pl.Decimal) and column.dtype.scale > 0
        # A decimal with places is read as a double in any case.
        if dtype == pl.String or (has_places and dtype.is_float()):
            return converted
        changed = converted.cast(column.dtype, strict=False).ne_missing(column).arg_true()
        if len(changed):
            raise DataError(
                f"Column {name!r} is read as {dtype} for the sake of other files, which cannot "
                f"hold its value {column[changed[0]]} in {paths[changed[0]]!r}. Write the files "
                "with one type for it."
            )
        return converted

    def _warn(self, message: str) -> None:
        for journal in list(self._journals):
            journal.warn(message)


def _lacking(name: str, path: str) -> str:
    return (
        f"Some files have no column {name!r}, the first being {path!r}, so it is missing in their "
        "rows. Add it to them, or leave them out."
    )


def _only_on(names: Iterable[str], conditions: Sequence[pl.Expr]) -> list[pl.Expr]:
    """The conditions that need no other column."""
    known = set(names)
    return [each for each in conditions if known.issuperset(each.meta.root_names())]


def _conjuncts(condition: pl.Expr) -> list[pl.Expr]:
    """The conditions that `&` joins."""
    parts = condition.meta.pop()
    if len(parts) == 2 and condition.meta.eq(parts[1] & parts[0]):
        return [each for part in parts for each in _conjuncts(part)]
    return [condition]
