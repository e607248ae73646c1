"""Stata's .dta files, read a slice of rows at a time."""

import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from ivframe import tuning
from ivframe.errors import DataError, suggestion
from ivframe.journal import Journal
from ivframe.sources.compression import is_compressed, open_content
from ivframe.sources.databases import Batches
from ivframe.sources.read_options import ReadOptions
from ivframe.sources.read_source import Reader
from ivframe.sources.reading import files_extra
from ivframe.sources.resources import current_resources
from ivframe.sources.text_tables import Remarks

_DAYS_FROM_1960_TO_1970 = 3653
_MILLISECONDS_A_DAY = 86_400_000
# Weeks, months, quarters and years stay Stata's counts, which step by 1.
_DAILY, _CLOCK = re.compile(r"%-?t?d"), re.compile(r"%-?tc")
# Up to Stata 5, a file's first byte is its format, and this double is its missing value.
_OLD_FORMATS, _OLD_MISSING = (bytes([104]), bytes([105])), 2.0**333
_IN_UTF8, _HEADER_BYTES = re.compile(rb"<release>(?!117)"), 64
# Every byte is a character of this encoding, so it hands the bytes over as they are.
_BYTES = "ISO-8859-1"


class StataReader(Reader):
    """The reader of Stata's files.

    A labelled variable is its numbers, as it is to Stata's own estimators.
    """

    def __init__(self, files: Sequence[Path], options: ReadOptions, remarks: Remarks) -> None:
        self._files, self._options, self._remarks = files, options, remarks
        with _unpacked(files[0]) as content:
            self._schema = _StataFile(files[0], content).schema

    def schema(self) -> pl.Schema:
        return self._schema

    def inspect(self, names: Sequence[str], journal: Journal) -> None:
        """The file has declared the types."""

    def batches(self, names: Sequence[str], journal: Journal) -> Batches:
        height = 1 + tuning.STATA_PIECE_CELLS // len(names)
        for file in self._files:
            with _unpacked(file) as content:
                opened = _StataFile(file, content)
                self._check(file, opened.schema, names)
                numbers = [*self._options.missing_numbers, *[_OLD_MISSING] * opened.is_old]
                texts = ["", *(self._options.missing or ())]
                for offset in range(0, opened.height, height):
                    yield pl.DataFrame(
                        _typed(column, self._schema[column.name], numbers, texts)
                        for column in opened.rows(names, offset, height)
                    )
        self._remarks.tell(journal)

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


class _NotUtf8Error(Exception):
    """The signal that a file's text is not UTF-8.

    The file may yet be read as bytes, which is how it is read from here on.
    """


class _StataFile:
    """One Stata file.

    From format 118 on its text is UTF-8, unless some was carried over from an older file.
    """

    def __init__(self, file: Path, content: Path) -> None:
        self._file, self._content = file, content
        self._pyreadstat = files_extra("pyreadstat", "A Stata file")
        with content.open("rb") as opened:
            start = opened.read(_HEADER_BYTES)
        self.is_old, self._is_utf8 = start[:1] in _OLD_FORMATS, bool(_IN_UTF8.search(start))
        self._describe()

    def _describe(self) -> None:
        try:
            metadata = self._read(metadataonly=True)[1]
        except _NotUtf8Error:
            metadata = self._read(metadataonly=True)[1]
        self._raw_names = {self._decoded(name): name for name in metadata.column_names}
        self.height: int = metadata.number_rows
        self.schema = pl.Schema({n: _dtype(metadata, raw) for n, raw in self._raw_names.items()})

    def _decoded(self, text: str) -> str:
        """UTF-8 where that is valid, and otherwise Western."""
        if self._is_utf8:
            return text
        try:
            return text.encode(_BYTES).decode()
        except UnicodeDecodeError:
            return text.encode(_BYTES).decode("cp1252", "backslashreplace")
        except UnicodeEncodeError:  # a strL, which the library always decodes itself
            return text

    def rows(self, names: Sequence[str], offset: int, height: int) -> list[pl.Series]:
        raw = [self._raw_names[name] for name in names]
        try:
            values, _ = self._read(usecols=raw, row_offset=offset, row_limit=height)
        except _NotUtf8Error:
            self._describe()
            return self.rows(names, offset, height)
        return [self._series(name, values[self._raw_names[name]]) for name in names]

    def _series(self, name: str, values: Any) -> pl.Series:
        if self.schema[name] != pl.String:
            return pl.Series(name, values, pl.Float64).fill_nan(None)
        text = pl.Series(name, values, pl.String)
        odd = text.filter(text.str.len_bytes() != text.str.len_chars()).unique()
        return text.replace(odd, pl.Series(list(map(self._decoded, odd)), dtype=pl.String))

    def _read(self, **options: Any) -> tuple[Any, Any]:
        library = self._pyreadstat
        try:
            values, metadata = library.read_dta(
                self._content,
                output_format="dict",
                disable_datetime_conversion=True,
                encoding=None if self._is_utf8 else _BYTES,
                **options,
            )
        except (library.ReadstatError, library.PyreadstatError, UnicodeError) as error:
            if self._is_utf8:
                self._is_utf8 = False
                raise _NotUtf8Error from error
            raise DataError(
                f"{str(self._file)!r} could not be read as a Stata file: {error}."
            ) from error
        return values, metadata


@contextmanager
def _unpacked(file: Path) -> Iterator[Path]:
    """Each slice of rows is found by seeking, which a compressed file does only from its start."""
    if not is_compressed(file):
        yield file
        return
    with current_resources().temporary_folder() as folder:
        with (
            open_content(file) as packed,
            (content := Path(folder, "content.dta")).open("wb") as to,
        ):
            shutil.copyfileobj(packed, to)
        yield content


def _dtype(metadata: Any, name: str) -> pl.DataType:
    display = metadata.original_variable_types[name] or ""
    if metadata.readstat_variable_types[name] == "string":
        return pl.String()
    if _DAILY.match(display):
        return pl.Date()
    # One type for all numbers, since Stata's `compress` gives each file its own.
    return pl.Datetime("ms") if _CLOCK.match(display) else pl.Float64()


def _typed(
    column: pl.Series, dtype: pl.DataType, numbers: list[float], texts: list[str]
) -> pl.Series:
    """These `numbers` and `texts` are missing."""
    if missing := texts if dtype == pl.String else numbers:
        column = column.set(column.is_in(missing).fill_null(False), None)
    if dtype == column.dtype:
        return column
    epoch = _DAYS_FROM_1960_TO_1970 * (1 if dtype == pl.Date else _MILLISECONDS_A_DAY)
    return (column.floor().cast(pl.Int64) - epoch).cast(dtype)
