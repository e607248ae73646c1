"""Where the SQL runs for a Spark DataFrame: its own session, which is left as it was found."""

import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import polars as pl

from ivframe.errors import DataError
from ivframe.journal import Journal
from ivframe.sources.databases import SqlEngine
from ivframe.sources.spark.dialect import to_spark

_LIBRARIES = ("pyspark", "py4j", "grpc")
_LONGEST_CAUSE = 600
_ON_EXECUTORS = (
    " This step runs Python on the executors. They need not have ivframe, but they need numpy, "
    "scipy, polars, pyarrow and threadpoolctl, and for by= with time= also duckdb. A linear "
    "model with compute='sql' needs none."
)
_OFFSET = re.compile(r"(?:GMT|UTC?)?(?P<hours>[+-]\d\d)(?P<rest>[:\d]+)")
_NAMED_OFFSETS = range(-12, 15)


class SparkDatabase(SqlEngine):
    """A Spark session, which runs the engine's SQL in translation."""

    def __init__(self, session: Any, zone: str | None, journal: Journal) -> None:
        self.journal, self._is_busy = journal, False
        self.session, self._zone = session, zone
        self._frames: dict[str, Any] = {}
        self._tag = f"ivframe-{uuid.uuid4().hex}"

    def naming(self, frame: Any) -> str:
        """A query for a DataFrame's rows. The session never learns the name in it."""
        name = f"frame_{len(self._frames)}"
        self._frames[name] = frame
        return f"SELECT * FROM {name}"

    def planned(self, sql: str) -> Any:
        """The DataFrame of a query, of which nothing has run yet."""
        translated = to_spark(sql, self._frames)
        used = {name: frame for name, frame in self._frames.items() if f"{{{name}}}" in translated}
        self.journal.saw_sql(translated)
        with spark_errors():
            return self.session.sql(translated, **used)

    def collected(self, frame: Any) -> Any:
        """As an Arrow table. Every job of a fit starts here."""
        import pyarrow as pa

        self.journal.stop_if_cancelled()
        with self._turn():
            found = frame.toArrow()
        try:
            found.validate(full=True)
        except pa.ArrowInvalid as error:
            raise DataError(
                "A key or a factor has text that is not UTF-8. Convert the column in Spark, with "
                "decode() or hex()."
            ) from error
        return in_zone(found, self._zone)

    def keep(self, sql: str, purpose: str) -> str:
        return sql

    def fetch(self, sql: str) -> list[tuple[Any, ...]]:
        columns = self.collected(self.planned(sql)).columns
        return list(zip(*(column.to_pylist() for column in columns), strict=True))

    def frame(self, sql: str) -> pl.DataFrame:
        return pl.DataFrame(self.collected(self.planned(sql)))

    def interrupt(self) -> None:
        if self._is_busy:
            with suppress(Exception):  # the session may have stopped meanwhile
                self.session.interruptTag(self._tag)

    @contextmanager
    def _turn(self) -> Iterator[None]:
        with spark_errors():
            self.session.addTag(self._tag)  # for this thread only, which is not the user's
            self._is_busy = True
            try:
                yield
            finally:
                self._is_busy = False
                self.session.removeTag(self._tag)


@contextmanager
def spark_errors() -> Iterator[None]:
    """Turn a failure of Spark, or of the way to it, into a `DataError`."""
    try:
        yield
    except Exception as error:
        if not _comes_from_spark(error):
            raise
        cause = _cause(error)
        advice = _ON_EXECUTORS if re.search("No module named|must be installed", cause) else ""
        raise DataError(f"Spark failed: {cause}{advice}") from error


def _comes_from_spark(error: Exception) -> bool:
    """A stopped session raises Python's own errors, so the place counts and not the type."""
    trace = error.__traceback__
    while trace:
        if trace.tb_frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
            return True
        trace = trace.tb_next
    return False


def _cause(error: Exception) -> str:
    """The last line of an executor's traceback, Spark's named error, or else the first line."""
    text = str(error).strip()
    of_python = re.findall(r"^[\w.]*(?:Error|Exception): .*", text, re.MULTILINE)
    if "Traceback (most recent call last)" in text and of_python:
        found = of_python[-1]
    else:
        named = re.search(r"\[[A-Z][A-Z_.]+\] .*", text)
        found = named.group() if named else text.partition("\n")[0] or type(error).__name__
    return str(found)[:_LONGEST_CAUSE].rstrip(". ") + "."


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
