"""Clusters' keys are kept as text, which is the same whatever type a database gave them."""

import re
from collections.abc import Sequence

import polars as pl

from ivframe.engine.moments.spellings import as_clock
from ivframe.errors import DataError

_NANOSECONDS = {"ms": 10**6, "us": 10**3, "ns": 1}
_IDLE_ZEROS = r"(?:(\.\d*[1-9])|\.)0*(\+00)?$"
# A bare 1e5 is rather a code, such as a hash.
_FRACTIONAL = r"^-?[0-9]+(\.[0-9]+([eE][-+]?[0-9]+)?|e[-+][0-9]+)$"
_WITH_OFFSET = r"^\d{4}-\d\d-\d\d [\d:.]+[-+][\d:]+$"


def as_text(keys: pl.Series, type_name: str = "") -> pl.Series:
    """As SQL's CAST spells them, with no decimals on a whole number.

    `type_name` is the source's. It tells polars' times and durations, which come as integers.
    """
    dtype = keys.dtype
    if unit := re.fullmatch(r"Time|Duration\(time_unit='(.s)'\)", type_name):
        return as_clock(keys.cast(pl.Int128) * pl.Series([_NANOSECONDS[unit[1] or "ns"]]))
    if dtype.is_float():
        whole = keys.cast(pl.Int128, strict=False)
        is_whole = (keys == keys.floor()) & whole.is_not_null()
        return whole.cast(pl.String).zip_with(is_whole, keys.cast(pl.String))
    if isinstance(dtype, pl.Datetime):
        times = keys.dt.convert_time_zone("UTC") if dtype.time_zone else keys
        text = times.dt.to_string("%Y-%m-%d %H:%M:%S%.9f" + ("+00" if dtype.time_zone else ""))
        return text.str.replace(_IDLE_ZEROS, "${1}${2}")
    return keys.bin.encode("hex") if dtype == pl.Binary else keys.cast(pl.String)


def check_spellings(name: str, tables: Sequence[pl.Series]) -> None:
    """7 in one table and 7.0 in another are most likely one cluster, but only the user knows."""
    keys = pl.concat([each.to_frame("key").with_columns(table=i) for i, each in enumerate(tables)])
    spellings = keys.select("key").unique()
    spellings = spellings.with_columns(bare=_bare(spellings["key"]))
    twins = spellings.filter(pl.col("bare").is_duplicated())
    if twins.is_empty():
        return
    # Where one table has both spellings, the column is text and they are two clusters.
    is_text = keys.unique().join(twins, on="key").select("table", "bare").is_duplicated().any()
    if not is_text:
        first, second = twins.sort("bare", "key")["key"][:2]
        raise DataError(
            f"The moment tables spell the cluster {name!r} in two ways, as {first!r} and "
            f"{second!r}. If that is one cluster, make the column the same text or whole numbers "
            "in every source. If it is two, put a letter before the keys."
        )


def _bare(keys: pl.Series) -> pl.Series:
    """One text for the ways in which engines, types and time zones spell a value."""
    keys = (
        keys.str.strip_chars_end(" ")  # as CHAR(n) pads a code
        .str.replace(r"^(\d{4}-\d\d-\d\d)T", "${1} ")
        .str.replace(r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC)$", "${1}+00")
        .str.replace(r"(:\d\d(?:\.\d+)?) ([-+][\d:]+)$", "${1}${2}")
    )
    numbers = keys.str.extract(_FRACTIONAL, 0).cast(pl.Float64)
    # A single that was widened, as 0.10000000149011612, is the 0.1 of another table.
    singles = numbers.cast(pl.Float32)
    is_widened = (singles.cast(pl.Float64) == numbers) & (numbers != numbers.floor())
    numbers = (
        singles.cast(pl.String).cast(pl.Float64).zip_with(is_widened.fill_null(False), numbers)
    )
    times = keys.str.extract(_WITH_OFFSET, 0).str.to_datetime(
        "%Y-%m-%d %H:%M:%S%.f%#z", time_zone="UTC", strict=False
    )
    return (
        pl.select(pl.coalesce(as_text(numbers), as_text(times), keys))
        .to_series()
        .replace({"true": "1", "false": "0", "True": "1", "False": "0", "TRUE": "1", "FALSE": "0"})
        .str.replace(r"( 00:00:00)?(\+00)?$", "")
        .str.replace(r"^0+(\d+)$", "${1}")
    )
