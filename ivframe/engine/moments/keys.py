"""Clusters' keys are kept as text, which is the same whatever type a database gave them."""

from collections.abc import Sequence

import polars as pl

from ivframe.errors import DataError

_IDLE_ZEROS = r"(?:(\.\d*[1-9])|\.)0*(\+00)?$"


def as_text(keys: pl.Series) -> pl.Series:
    """As SQL's CAST spells them, with no decimals on a whole number."""
    dtype = keys.dtype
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
    bare = (
        pl.col("key")
        .str.replace(r" 00:00:00$", "")
        .str.replace(r"^0+(\d+)$", "${1}")
        .str.replace(r"^(-?\d+)(?:(\.\d*[1-9])|\.)0*$", "${1}${2}")
    )
    spellings = keys.select("key").unique().with_columns(bare=bare)
    twins = spellings.filter(pl.col("bare").is_duplicated())
    if twins.is_empty():
        return
    # Where one table has both spellings, the column is text and they are two clusters.
    is_text = keys.unique().join(twins, on="key").select("table", "bare").is_duplicated().any()
    if not is_text:
        first, second = twins.sort("bare", "key")["key"][:2]
        raise DataError(
            f"The moment tables spell the cluster {name!r} in two ways, as {first!r} and "
            f"{second!r}. If that is one cluster, give the column one type in every source. If "
            "it is two, put a letter before the keys."
        )
