"""The session's time zone, on whose clock every TIMESTAMP is read."""

import re
from typing import Any

_OFFSET = re.compile(r"(?:GMT|UTC?)?(?P<hours>[+-]\d\d)(?P<rest>[:\d]+)")
_NAMED_OFFSETS = range(-12, 15)


def session_zone(session: Any) -> str | None:
    """Its name in the tz database, or None for a fixed offset that has none, such as +05:30."""
    zone: str = session.conf.get("spark.sql.session.timeZone")
    if "/" in zone or zone == "UTC":
        return zone
    # Java takes spellings such as PST and GMT+8, and can say what they stand for.
    (zone,) = session.sql("SELECT date_format(timestamp_micros(0), 'VV')").first()
    if not (offset := _OFFSET.fullmatch(zone)):
        return "UTC" if zone in ("Z", "UT") else zone
    hours = int(offset["hours"])
    # These names have the opposite sign.
    return f"Etc/GMT{-hours:+}" if offset["rest"] == ":00" and hours in _NAMED_OFFSETS else None


def in_zone(table: Any, zone: str | None) -> Any:
    """An Arrow table, whose moments Spark has labelled UTC."""
    import pyarrow as pa

    def labelled(field: Any) -> Any:
        is_zoned = zone and getattr(field.type, "tz", None)
        return field.with_type(pa.timestamp(field.type.unit, zone)) if is_zoned else field

    return table.cast(pa.schema(map(labelled, table.schema)))
