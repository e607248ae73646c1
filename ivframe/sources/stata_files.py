"""Stata's .dta files, read a slice of rows at a time."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from ivframe.errors import DataError, suggestion
from ivframe.journal import Journal
from ivframe.sources.databases import Batches
from ivframe.sources.read_source import Reader
from ivframe.sources.reading import files_extra

_CELLS_AT_A_TIME = 1_000_000
_DAYS_FROM_1960_TO_1970 = 3653
_MILLISECONDS_A_DAY = 86_400_000
# Weeks, months, quarters and years stay Stata's counts, which step by 1.
_DAILY, _CLOCK = re.compile(r"%-?t?d"), re.compile(r"%-?tc")


class StataReader(Reader):
    """A labelled variable is its numbers, as it is to Stata's own estimators."""

    def __init__(self, files: Sequence[Path]) -> None:
        self._files = files
        self._schema = _schema(_read(files[0], metadataonly=True)[1])

    def schema(self) -> pl.Schema:
        return self._schema

    def inspect(self, names: Sequence[str], journal: Journal) -> None:
        """The file has declared the types."""

    def batches(self, names: Sequence[str], journal: Journal) -> Batches:
        height = 1 + _CELLS_AT_A_TIME // len(names)
        for file in self._files:
            metadata = _read(file, metadataonly=True)[1]
            self._check(file, _schema(metadata), names)
            for offset in range(0, metadata.number_rows, height):
                values, _ = _read(file, usecols=list(names), row_offset=offset, row_limit=height)
                yield pl.DataFrame([_column(n, values[n], self._schema[n]) for n in names])

    def _check(self, file: Path, schema: pl.Schema, names: Sequence[str]) -> None:
        for name in names:
            if name not in schema:
                raise DataError(
                    f"{str(file)!r} has no column {name!r}, which the first file has."
                    + suggestion(name, schema)
                )
            if schema[name] != self._schema[name]:
                raise DataError(
                    f"Column {name!r} has type {schema[name]} in {str(file)!r}, but "
                    f"{self._schema[name]} in the first file. Give it one type."
                )


def _read(file: Path, **options: Any) -> tuple[Any, Any]:
    pyreadstat = files_extra("pyreadstat", "A Stata file")
    try:
        values, metadata = pyreadstat.read_dta(
            file, output_format="dict", disable_datetime_conversion=True, **options
        )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise DataError(f"{str(file)!r} could not be read as a Stata file: {error}.") from error
    return values, metadata


def _schema(metadata: Any) -> pl.Schema:
    def dtype(name: str) -> pl.DataType:
        display = metadata.original_variable_types[name] or ""
        if metadata.readstat_variable_types[name] == "string":
            return pl.String()
        if _DAILY.match(display):
            return pl.Date()
        # One type for all numbers, since Stata's `compress` gives each file its own.
        return pl.Datetime("ms") if _CLOCK.match(display) else pl.Float64()

    return pl.Schema({name: dtype(name) for name in metadata.column_names})


def _column(name: str, values: Any, dtype: pl.DataType) -> pl.Series:
    if dtype == pl.String:
        return pl.Series(name, values, pl.String).replace("", None)
    numbers = pl.Series(name, values, pl.Float64).fill_nan(None)
    if dtype == pl.Float64:
        return numbers
    epoch = _DAYS_FROM_1960_TO_1970 * (1 if dtype == pl.Date else _MILLISECONDS_A_DAY)
    return (numbers.floor().cast(pl.Int64) - epoch).cast(dtype)
