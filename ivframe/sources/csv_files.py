"""CSV files: the separator and the column types come from the first rows."""

import gzip
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from ivframe.errors import DataError
from ivframe.sources.source import PolarsSource

_ROWS_INSPECTED = 10_000
_MISSING = ["", "NA", "."]
_NUMBER_LIKE = r"(?i)^\s*[-+$€£]?(\d[\d.,'\s]*(e[-+]?\d+)?%?|[.,]\d+|inf|infinity|nan)\s*$"
_LONG_INTEGER = r"^-?\d{15,}$"
_DATE = r"^\d{4}-\d\d-\d\d$"
_DATETIME = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d"


def scan_csv(files: Sequence[Path]) -> PolarsSource:
    """Types are strict: a later value that does not fit its column is an error, not a null."""
    separator = _separator(files[0])
    layout: dict[str, Any] = {
        "separator": separator,
        "null_values": _MISSING,
        "infer_schema": False,
        "glob": False,
    }
    head = pl.scan_csv(files[0], n_rows=_ROWS_INSPECTED, **layout).collect()
    types = {column.name: _dtype(column.drop_nulls()) for column in head}
    numbers = [column for column in head if types[column.name] == pl.Float64]
    commas = separator == ";" and any(c.str.contains(",", literal=True).any() for c in numbers)

    # Numbers with a stray word may be identifiers, so they stay text, but never a factor unasked.
    strays, converted = {}, []
    for column in numbers:
        text = pl.nth(head.get_column_index(column.name))
        as_number = _from_decimal_comma(text) if commas else text
        failed = head.select(as_number.cast(pl.Float64, strict=False).is_null()).to_series()
        if (words := column.filter(failed).drop_nulls()).len():
            strays[column.name] = words[0]
        elif commas:
            converted.append(as_number.cast(pl.Float64))
        if commas or column.name in strays:
            types[column.name] = pl.String()
    frame = pl.scan_csv(list(files), schema_overrides=types, **layout)
    return PolarsSource(frame.with_columns(converted), strays=strays)


def _from_decimal_comma(text: pl.Expr) -> pl.Expr:
    """polars' own option would also read 33.900 as 33.9. Here the cast fails, and says why."""
    text = text.str.replace(r"^(.*\..*)$", "${1} has a point; decimals use commas")
    return text.str.replace(",", ".", literal=True)


def _separator(file: Path) -> str:
    with gzip.open(file) if file.suffix.lower() == ".gz" else file.open("rb") as opened:
        header = opened.readline(1 << 20)
    try:
        text = header.decode()
    except UnicodeDecodeError as error:
        raise DataError(f"{str(file)!r} is not UTF-8 text. Save it as UTF-8.") from error
    unquoted = "".join(text.split('"')[::2])
    return max(",;\t|", key=unquoted.count)


def _dtype(values: pl.Series) -> pl.DataType:
    def share(pattern: str) -> float:
        return int(values.str.contains(pattern).sum()) / values.len()

    if values.is_empty():
        return pl.Float64()
    if share(r"(?i)^(true|false)$") == 1:
        return pl.Boolean()
    if share(_DATE) == 1:
        return pl.Date()
    if share(_DATETIME) == 1:
        return pl.Datetime()
    if share(_LONG_INTEGER) > 0 and share(r"^-?\d+$") == 1:
        return pl.Int128()  # identifiers that a double would round together
    return pl.Float64() if share(_NUMBER_LIKE) > 0.5 else pl.String()
