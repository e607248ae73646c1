"""The columns of a table of files, their types, and its partition keys."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import polars as pl

from ivframe.sources.columnar.partitions import Keys, keys_of, merged_by_type, typed
from ivframe.sources.columnar.schemas import common_type, schemas_of


def scan(files: Sequence[Path], file_format: str, **options: Any) -> pl.LazyFrame:
    """Folders give no keys, unless there is a `hive_schema`."""
    scanner = pl.scan_parquet if file_format == "Parquet" else pl.scan_ipc
    return scanner(list(files), glob=False, hive_partitioning="hive_schema" in options, **options)


def named(name: str) -> pl.Expr:
    """The column of exactly this name, which `pl.col` might read as a pattern."""
    return pl.selectors.by_name(name).as_expr()


class ColumnarTable:
    """A table in Parquet or IPC files, with its partition keys.

    `schemas` and `folders` have an entry for each file, and each Series in `keys` a value. `strays`
    has the `ColumnType.stray` of the columns that have one, and `doubts` a warning for whoever uses
    the column.
    """

    def __init__(self, files: Sequence[Path], file_format: str, root: Path, is_list: bool) -> None:
        self.files, self.file_format = files, file_format
        self.schemas = schemas_of(files, file_format)
        self.schema = pl.Schema()
        self.keys: dict[str, pl.Series] = {}
        self.strays: dict[str, str] = {}
        self.doubts: dict[str, str] = {}
        self._add_columns()
        depth = len(root.parts)
        # A list of one partition's files has not named that partition as its root.
        while is_list and depth and set(keys_of([root.parts[depth - 1]])).difference(self.schema):
            depth -= 1
        self.folders: list[Keys] = [keys_of(file.parts[depth:-1]) for file in files]
        for name in dict.fromkeys(name for keys in self.folders for name in keys):
            self._add_key(pl.Series(name, [keys.get(name) for keys in self.folders], pl.String))

    def plain_scan(self) -> pl.LazyFrame | None:
        """The scan of polars itself, if the files are alike and it would find the same keys."""
        if self.doubts or any(schema is not self.schemas[0] for schema in self.schemas):
            return None
        if not self.keys:
            return scan(self.files, self.file_format)
        for file, keys in zip(self.files, self.folders, strict=True):
            if not sum("=" in name for name in file.parts[:-1]) == len(keys) == len(self.keys):
                return None
        if len({tuple(keys) for keys in self.folders}) > 1:
            return None
        types = {name: values.dtype for name, values in self.keys.items()}
        return scan(self.files, self.file_format, hive_schema=types)

    def first_with(self, name: str) -> str:
        """The first file whose column of this name has a type, and that type, for a message."""
        return next(
            f"{schema[name]} in {str(file)!r}"
            for file, schema in zip(self.files, self.schemas, strict=True)
            if schema.get(name, pl.Null) != pl.Null
        )

    def _add_columns(self) -> None:
        """Where the types have none in common, the first stands, and other files fail if read."""
        examples = {id(s): (file, s) for file, s in zip(self.files, self.schemas, strict=True)}
        found: dict[str, dict[pl.DataType, Path]] = {}
        for file, schema in examples.values():
            for name, dtype in schema.items():
                found.setdefault(name, {}).setdefault(dtype, file)
        for name, dtypes in found.items():
            common = common_type(dtypes)
            if common is None:
                common, *others = (dtype for dtype in dtypes if dtype != pl.Null)
                if common == pl.String:
                    self.strays[name] = (
                        f"has type {self.first_with(name)}, but {others[-1]} in "
                        f"{str(dtypes[others[-1]])!r}"
                    )
            self.schema[name] = common

    def _add_key(self, texts: pl.Series) -> None:
        name, values = texts.name, typed(texts)
        if self.schema.get(name, pl.Null) != pl.Null:
            dtype = self.schema[name]
            is_text = dtype in (pl.String, pl.Categorical, pl.Enum)
            values = (texts if is_text else values).cast(dtype, strict=False)
            if (file := self._disagreeing(values)) is not None:
                self.doubts[name] = (
                    f"{name!r} is both a column of the files and a key in their folders' names, "
                    f"and the two differ in {str(file)!r}. The column is used. To use the key, "
                    "give it another name in the folders."
                )
                return
        elif merged := merged_by_type(texts, values):
            values = texts
            self.strays[name] = (
                f"is text, since its folders have both {merged[0]!r} and {merged[1]!r}"
            )
        self.keys[name], self.schema[name] = values, values.dtype

    def _disagreeing(self, key: pl.Series) -> Path | None:
        """Writers may repeat the key in the files. The first, middle and last one are compared."""
        having = [i for i, schema in enumerate(self.schemas) if key.name in schema]
        own = named(key.name).cast(key.dtype, strict=False)
        for i in dict.fromkeys((having[0], having[len(having) // 2], having[-1])):
            differs = own.ne_missing(pl.lit(key[i : i + 1]).first()).any()
            # A damaged file matters only to a scan that comes to it.
            with suppress(OSError, pl.exceptions.PolarsError):
                rows = scan([self.files[i]], self.file_format)
                if rows.select(differs).collect(engine="streaming").item():
                    return self.files[i]
        return None
