"""The schemas of Parquet and Arrow IPC files, and the one type of a column whose type drifts."""

import os
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal, get_args

import polars as pl

# In a Parquet footer, one byte closes the list of columns and the next opens the count of rows.
_END_OF_COLUMNS = b"\x00\x16"
_TimeUnit = Literal["ms", "us", "ns"]


def schemas_of(files: Sequence[Path], file_format: str) -> list[pl.Schema]:
    """Each file's schema. Equal ones are the same object, whatever the order of their columns.

    A damaged file gets the schema of the one before it, and fails only if a scan comes to it.
    """
    read = pl.read_parquet_schema if file_format == "Parquet" else pl.read_ipc_schema
    by_footer: dict[bytes | Path, pl.Schema] = {}
    distinct: dict[frozenset[tuple[str, pl.DataType]], pl.Schema] = {}
    schemas: list[pl.Schema] = []
    for file in files:
        try:
            footer = _description(file) if file_format == "Parquet" else file
            if footer not in by_footer:
                with file.open("rb") as opened:  # since polars would take the path for a glob
                    schema = pl.Schema(read(opened))
                by_footer[footer] = distinct.setdefault(frozenset(schema.items()), schema)
            schemas.append(by_footer[footer])
        except (OSError, pl.exceptions.PolarsError):
            if not schemas:
                raise
            schemas.append(schemas[-1])
    return schemas


def _description(file: Path) -> bytes | Path:
    """The bytes that describe a Parquet file's columns, which are far quicker to get than types."""
    with suppress(OSError), file.open("rb", buffering=0) as opened:
        opened.seek(-8, os.SEEK_END)
        opened.seek(-8 - int.from_bytes(opened.read(4), "little"), os.SEEK_END)
        footer = opened.read()[:-8]
        return footer.partition(_END_OF_COLUMNS)[0] + footer.partition(b"ARROW:schema")[2]
    return file


def common_type(dtypes: Collection[pl.DataType]) -> pl.DataType | None:
    """The type that holds the values of all these, if they are of one sort."""
    known = list(dict.fromkeys(dtype for dtype in dtypes if dtype != pl.Null))
    if len(known) < 2:
        return known[0] if known else pl.Null()
    if all(dtype in (pl.String, pl.Categorical, pl.Enum) for dtype in known):
        return pl.String()
    if all(dtype.is_numeric() or dtype == pl.Boolean for dtype in known):
        if any(dtype.is_float() for dtype in known):
            return pl.Float64()
        if scales := [dtype.scale for dtype in known if isinstance(dtype, pl.Decimal)]:
            return pl.Decimal(38, max(scales))
        is_wide = any(dtype in (pl.UInt64, pl.Int128, pl.UInt128) for dtype in known)
        return pl.Int128() if is_wide else pl.Int64()
    if all(dtype in (pl.Date, pl.Datetime) for dtype in known):
        zones = [getattr(dtype, "time_zone", None) for dtype in known]
        # Without its zone, a time of day is not an instant.
        return pl.Datetime(_finest(known), zones[0]) if all(zones) or not any(zones) else None
    return pl.Duration(_finest(known)) if all(dtype == pl.Duration for dtype in known) else None


def _finest(dtypes: Sequence[pl.DataType]) -> _TimeUnit:
    return max(
        (getattr(dtype, "time_unit", "ms") for dtype in dtypes), key=get_args(_TimeUnit).index
    )
