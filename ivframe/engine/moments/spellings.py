"""Gives one spelling to the keys that engines spell differently, where their type is plain to see.

Stored tables have each engine's own spelling, so this is done as tables are merged.
"""

import re
from collections.abc import Sequence

import polars as pl

from ivframe.errors import DataError

_SECOND, _DAY = 10**9, 86_400 * 10**9
_UUID = r"(?i)^[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}$"
_HEX = r"^([0-9a-f]{2})*$"
_WHOLE = r"^-?[0-9]+$"
# A time of day or an interval, as in 10:30:00.5, 2 days, or 1 day -02:00:00.
_CLOCK = (
    r"^(?:(?<days>-?[0-9]{1,9}) days?)? ?"
    r"(?:(?<sign>[-+]?)(?<h>[0-9]{2,12}):(?<m>[0-9]{2}):(?<s>[0-9]{2})(?:\.(?<part>[0-9]{1,9}))?)?$"
)
_TIMESTAMP = r"^[0-9]{4}-[0-9]{2}-[0-9]{2}[ T][0-9]{2}:[0-9]{2}:[0-9]{2}(\.[0-9]+)?$"
_IDLE_ZEROS = r"(?:(\.\d*[1-9])|\.)0*$"
_ESCAPED_BYTE = r"\\x([0-9A-F]{2})"


def spelled_alike(name: str, tables: Sequence[pl.Series]) -> list[pl.Series]:
    """Each table's keys. They stay as they are if two keys of one table would become one."""
    filled = [keys for keys in tables if len(keys)]
    for respell in (_uuids, _timestamps, _clocks, _bytes):
        if (found := respell(name, filled)) is None:
            continue
        if all(new.n_unique() == old.n_unique() for new, old in zip(found, filled, strict=True)):
            return [found.pop(0) if len(keys) else keys for keys in tables]
    return list(tables)


def as_clock(nanoseconds: pl.Series) -> pl.Series:
    """As hours, minutes and seconds, however many the hours are."""
    size = pl.first().abs()
    fields = [size // (3_600 * _SECOND), size // (60 * _SECOND) % 60, size // _SECOND % 60]
    text = pl.format(
        "{}{}:{}:{}.{}",
        pl.when(pl.first() < 0).then(pl.lit("-")).otherwise(pl.lit("")),
        *(field.cast(pl.String).str.zfill(2) for field in fields),
        (size % _SECOND).cast(pl.String).str.zfill(9),
    )
    spelled = nanoseconds.to_frame().select(text.str.replace(_IDLE_ZEROS, "${1}"))
    return spelled.to_series().alias(nanoseconds.name)


def _uuids(_: str, tables: Sequence[pl.Series]) -> list[pl.Series] | None:
    """polars has 32 hex digits, most databases add dashes, and SQL Server writes capitals."""
    if not all(_all_match(keys, _UUID) for keys in tables):
        return None
    if not any(keys.str.contains("-", literal=True).any() for keys in tables):
        return None
    digits = (keys.str.replace_all("-", "").str.to_lowercase() for keys in tables)
    return [keys.str.replace("^(.{8})(.{4})(.{4})(.{4})", "$1-$2-$3-$4-") for keys in digits]


def _timestamps(_: str, tables: Sequence[pl.Series]) -> list[pl.Series] | None:
    """Some engines write a T, or every place of the fraction."""
    if not all(_all_match(keys, _TIMESTAMP) for keys in tables):
        return None
    return [keys.str.replace("T", " ").str.replace(_IDLE_ZEROS, "${1}") for keys in tables]


def _clocks(name: str, tables: Sequence[pl.Series]) -> list[pl.Series] | None:
    """Release 1.0.0 stored polars' times as nanoseconds, and its durations in an unstated unit."""
    is_clock = [_all_match(keys, _CLOCK) and (keys != "").all() for keys in tables]
    counts = [keys for keys, is_one in zip(tables, is_clock, strict=True) if not is_one]
    if not any(is_clock) or not all(_all_match(keys, _WHOLE) for keys in counts):
        return None
    found = [
        _nanoseconds(keys) if is_one else keys.cast(pl.Int128, strict=False)
        for keys, is_one in zip(tables, is_clock, strict=True)
    ]
    clocks = pl.concat([keys for keys, is_one in zip(found, is_clock, strict=True) if is_one])
    for keys in counts:
        if set(keys.cast(pl.Int128, strict=False)).isdisjoint(clocks.filter(clocks != 0)):
            raise DataError(
                f"The moment tables spell the cluster {name!r} in two ways, as a time and as a "
                f"whole number such as {keys[0]}. Make the tables again, from columns of one type."
            )
    return list(map(as_clock, found))


def _nanoseconds(clocks: pl.Series) -> pl.Series:
    def number(field: pl.Expr) -> pl.Expr:
        return field.cast(pl.Int128).fill_null(0)

    days, hours, minutes, seconds = (number(pl.col(name)) for name in ("days", "h", "m", "s"))
    size = ((hours * 60 + minutes) * 60 + seconds) * _SECOND
    size += number(pl.col("part").str.pad_end(9, "0"))
    total = days * _DAY + pl.when(pl.col("sign") == "-").then(0 - size).otherwise(size)
    return clocks.str.extract_groups(_CLOCK).struct.unnest().select(total).to_series()


def _bytes(_: str, tables: Sequence[pl.Series]) -> list[pl.Series] | None:
    """polars has hex digits, PostgreSQL puts `\\x` first, and DuckDB escapes some bytes."""
    tables = [
        keys.str.slice(2) if _all_match(keys, r"^\\x([0-9a-f]{2}){2,}$") else keys
        for keys in tables
    ]
    is_hex = [_all_match(keys, _HEX) for keys in tables]
    if all(is_hex) or not any(is_hex):
        return list(tables) if all(is_hex) else None
    known = pl.concat([keys for keys, is_one in zip(tables, is_hex, strict=True) if is_one])
    others = pl.concat([keys for keys, is_one in zip(tables, is_hex, strict=True) if not is_one])
    # Without an escape it may be text, unless the hex digits spell the very same words.
    words = others.filter(others.str.contains("[^-+.0-9]")).cast(pl.Binary).bin.encode("hex")
    are_words = _all_match(known, r"^([2-7][0-9a-f]){3,}$") and words.is_in(known.implode()).any()
    if not (are_words or others.str.contains(_ESCAPED_BYTE).any()):
        return None
    return [
        keys if is_one else pl.Series(keys.name, map(_unescaped, keys), pl.String)
        for keys, is_one in zip(tables, is_hex, strict=True)
    ]


def _unescaped(key: str) -> str:
    """In hex."""
    return re.sub(
        _ESCAPED_BYTE.encode(), lambda byte: bytes.fromhex(byte[1].decode()), key.encode()
    ).hex()


def _all_match(keys: pl.Series, pattern: str) -> bool:
    return bool(keys.str.contains(pattern).all())
