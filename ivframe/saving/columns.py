"""A column of keys as plain JSON: the name of its type, and whole numbers, doubles or text."""

from typing import Any

import polars as pl

_TYPES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(pl.Int8, pl.Int16, pl.Int32, pl.Int64, pl.UInt8, pl.UInt16, pl.UInt32, pl.UInt64),
        *(pl.Float64, pl.Decimal, pl.String, pl.Binary, pl.Boolean),
        *(pl.Date, pl.Datetime, pl.Time, pl.Duration),
    )
}


def encoded_column(column: pl.Series) -> dict[str, Any]:
    kind, settings = type(column.dtype).__name__, vars(column.dtype)
    plain = column.bin.encode("hex") if column.dtype == pl.Binary else column.to_physical()
    plain = column.cast(pl.String) if column.dtype == pl.Decimal else plain
    return {"name": column.name, "type": kind, "settings": settings, "values": plain.to_list()}


def decoded_frame(columns: list[Any]) -> pl.DataFrame:
    """Raises `ValueError`, `TypeError` or `LookupError` if these are no frame's columns."""
    try:
        return pl.DataFrame(list(map(_decoded_column, columns)))
    except pl.exceptions.PolarsError as error:
        raise ValueError(str(error)) from error


def _decoded_column(data: dict[str, Any]) -> pl.Series:
    name, values, settings = data["name"], data["values"], data["settings"]
    # polars would take a list for a nested column, and a lone value for a whole one.
    if not (isinstance(name, str) and isinstance(values, list)) or not all(
        isinstance(value, str | int | float) for value in values
    ):
        raise TypeError("no column of keys")
    kind = _TYPES[data["type"]](**settings)
    if kind not in (pl.Binary, pl.Decimal):
        return pl.Series(name, values, kind)
    texts = pl.Series(name, values, pl.String)
    return texts.str.decode("hex") if kind == pl.Binary else texts.cast(kind)
