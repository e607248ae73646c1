"""The ways in which numbers, dates and truth values are written."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import polars as pl

MISSING = ("", "NA", ".")
_SPACES = " \t\r\n\x00\u00a0\u202f\u3000"
# The true minus sign, and the full-width signs and digits of East Asian keyboards.
_PLAIN_SIGNS = {"\u2212": "-", **{chr(ord(sign) + 0xFEE0): sign for sign in "+-.,0123456789"}}

# A spelling reads trimmed text, and gives null for what it cannot read.
Spelling = Callable[[pl.Series], pl.Series]


@dataclass(frozen=True, eq=False)
class SpelledType:
    """A type of column. One of its `spellings` must read every value."""

    noun: str
    dtype: pl.DataType
    spellings: Mapping[str, Spelling]


def trimmed(text: pl.Series) -> pl.Series:
    return without(stripped(text), MISSING)


def stripped(text: pl.Series) -> pl.Series:
    return text.str.strip_chars(_SPACES)


def without(text: pl.Series, missing: Sequence[str]) -> pl.Series:
    is_missing = text.is_in(missing)
    return text.set(is_missing, None) if is_missing.any() else text


def _number(mark: str, text: pl.Series) -> pl.Series:
    other = "," if mark == "." else "."
    numbers = _ungrouped_number(mark, text)
    if numbers.null_count() == text.null_count():
        return numbers
    # Only whole groups count, so that 1,5 is never fifteen. India groups by two after the first.
    gap = f"[{other} \u00a0\u202f\u2009'\u2019]"
    grouped = rf"^[-+]?[1-9]\d{{0,2}}(({gap}\d{{3}})+|(,\d\d)+,\d{{3}})([{mark}]\d*)?$"
    text = text.str.replace_many(_PLAIN_SIGNS)
    is_grouped = text.str.contains(grouped).fill_null(False)
    text = text.str.replace_all(gap, "").zip_with(is_grouped, text)
    # Stata writes its extended missing values as .a to .z.
    return _ungrouped_number(mark, text.str.replace(r"^\.[a-z]$", "NaN"))


def _ungrouped_number(mark: str, text: pl.Series) -> pl.Series:
    if mark == ",":
        text = text.str.replace(".", "!", literal=True).str.replace(",", ".", literal=True)
    return text.cast(pl.Float64, strict=False)


def _truth(text: pl.Series) -> pl.Series:
    return text.str.to_lowercase().replace_strict({"true": True, "false": False}, default=None)


_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelled: str(number)
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelled in (name, name[:3], name[:4], str(number), f"{number:02}")
}
_YEAR, _ANY_YEAR = r"(?P<y>\d{4})", r"(?P<y>\d{4}|\d\d)"
_DAY, _MONTH, _NAME = r"(?P<d>\d\d?)", r"(?P<m>\d\d?)", r"(?P<m>[a-z]{3,9})\.?"
_CLOCK = (
    r"(?:[t ,:]+(?P<H>\d\d?):(?P<M>\d\d)(?::(?P<S>\d\d(?:\.\d+)?))? ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|(?P<zone>[-+]\d\d):?(?P<zone_minutes>\d\d)?)?)?"
)
_CLEAR_DAYS = [
    rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}",
    rf"{_DAY}\. ?{_MONTH}\. ?{_ANY_YEAR}",
    rf"{_DAY}[-./ ]*{_NAME}[-/, ]*{_ANY_YEAR}",
    rf"{_NAME}[- ]{_DAY}(?:st|nd|rd|th)?[-, ]+{_YEAR}",
    rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}",
]
DAY_FIRST, MONTH_FIRST = "day first", "month first"
_UNCLEAR_DAYS = {
    DAY_FIRST: rf"{_DAY}[-/]{_MONTH}[-/]{_ANY_YEAR}",
    MONTH_FIRST: rf"{_MONTH}[-/]{_DAY}[-/]{_ANY_YEAR}",
    "year first": r"(?P<y>\d\d)[-/](?P<m>\d\d)[-/](?P<d>\d\d)",
}
_MONTHS_AND_QUARTERS = [
    rf"{_YEAR}(?:-|/|-?m){_MONTH}",
    rf"{_MONTH}/{_YEAR}",
    rf"{_NAME}[- ]?{_YEAR}",
    rf"{_YEAR}[- ]?q(?P<q>[1-4])",
    rf"q(?P<q>[1-4])[- ]{_YEAR}",
]
_ISO = {
    r"^\d{4}-\d\d-\d\d$": "%Y-%m-%d",
    r"^\d{4}-\d\d-\d\d \d\d:\d\d:[\d.]+$": "%Y-%m-%d %H:%M:%S%.f",
    r"^\d{4}-\d\d-\d\dT\d\d:\d\d:[\d.]+$": "%Y-%m-%dT%H:%M:%S%.f",
    r"^\d{4}-\d\d-\d\dT\d\d:\d\d:[\d.]+Z$": "%Y-%m-%dT%H:%M:%S%.fZ",
}
# Excel takes the years from 30 to 68 to be in the 1900s, and POSIX in the 2000s.
UNCLEAR_CENTURY = re.compile(r"(?i)\d\d?[-/. ]?(?:\d\d?[-/.]|[a-z]{3,9}[- ]?)([3-5]\d|6[0-8])\b")


def iso_moments(text: pl.Series) -> pl.Series | None:
    """The fast way, if all of the text is in one of ISO's forms."""
    for pattern, form in _ISO.items():
        if text.head(1).str.contains(pattern).all() and text.str.contains(pattern).all():
            return text.str.to_datetime(form, time_unit="us", strict=False)
    return None


def _moments(patterns: list[str], text: pl.Series) -> pl.Series:
    unread = text.drop_nulls().unique()
    found = [pl.DataFrame(schema={"text": pl.String, "moment": pl.Datetime("us")})]
    for pattern in patterns:
        whole = f"(?i)^{pattern}{_CLOCK}$"
        matches = unread.str.contains(whole)
        if matches.any():
            written, unread = unread.filter(matches), unread.filter(~matches)
            parts = written.str.to_lowercase().str.extract_groups(whole).struct.unnest()
            found.append(parts.select(text=written, moment=_moment(parts.columns)))
    known = pl.concat(found)
    return text.replace_strict(known["text"], known["moment"], default=None).cast(pl.Datetime("us"))


def _moment(parts: list[str]) -> pl.Expr:
    def part(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Float64, strict=False)

    written = part("y").cast(pl.Int32)
    year = (
        pl.when(pl.col("y").str.len_chars() == 4)
        .then(written)
        .when(written < 30)
        .then(written + 2000)
        .when(written > 68)
        .then(written + 1900)
    )
    if "q" in parts:
        month = part("q").cast(pl.Int32) * 3 - 2
    else:
        month = pl.col("m").replace_strict(_MONTH_NUMBERS, default=None)
    day = pl.format("{}-{}-{}", year, month, pl.col("d") if "d" in parts else pl.lit("1"))
    half = pl.col("half")
    hour = pl.when(half.is_null()).then(part("H")).otherwise(part("H") % 12 + (half == "pm") * 12)
    sign = 1 - 2 * pl.col("zone").str.starts_with("-")
    offset = (part("zone") * 60 + sign * part("zone_minutes").fill_null(0)).fill_null(0)
    seconds = ((hour * 60 + part("M") - offset) * 60 + part("S").fill_null(0)).fill_null(0)
    is_a_time = ((part("H") <= 24) & (part("M") < 60)).fill_null(True)
    since_midnight = pl.duration(microseconds=(seconds * 1e6).round().cast(pl.Int64))
    midnight = day.str.to_datetime("%Y-%m-%d", time_unit="us", strict=False)
    return pl.when(is_a_time).then(midnight + since_midnight)


def _days(patterns: list[str], text: pl.Series) -> pl.Series:
    moments = _times(patterns, text)
    days = moments.dt.date()
    return days.set((days.cast(moments.dtype) != moments).fill_null(False), None)


def _times(patterns: list[str], text: pl.Series) -> pl.Series:
    moments = iso_moments(text)
    return _moments(patterns, text) if moments is None else moments


def _orders(read: Callable[[list[str], pl.Series], pl.Series]) -> dict[str, Spelling]:
    return {name: partial(read, [*_CLEAR_DAYS, last]) for name, last in _UNCLEAR_DAYS.items()}


POINT, COMMA = "a decimal point", "a decimal comma"
NUMBERS = SpelledType(
    "number", pl.Float64(), {POINT: partial(_number, "."), COMMA: partial(_number, ",")}
)
# Identifiers that a double would round together.
LONG_INTEGERS = SpelledType(
    "whole number", pl.Int128(), {"digits": lambda text: text.cast(pl.Int128, strict=False)}
)
TRUTHS = SpelledType("TRUE or FALSE", pl.Boolean(), {"words": _truth})
DATES = SpelledType("date", pl.Date(), _orders(_days))
MOMENTS = SpelledType("date and time", pl.Datetime("us"), _orders(_times))
PERIODS = SpelledType(
    "month or quarter", pl.Date(), {"periods": partial(_days, _MONTHS_AND_QUARTERS)}
)

# What a person would take for one, whether or not it can be read.
NUMBER_LIKE = (
    r"(?i)^[-+\u2212(]?[$€£¥]? ?-?(\d[\d.,'\u2019\s]*(e[-+]?\d+)?|[.,]\d+|inf|infinity|nan)"
    r" ?[-%)$€£]?$"
)
DATE_LIKE = (
    r"(?i)^(\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}|\d\d?[-./ ]*(MONTH)[-/, ]*\d{2,4}"
    r"|(MONTH)[- ]\d\d?\w{0,2}[-, ]+\d{4})([t ,:]+\d\d?:.*)?$"
).replace("MONTH", f"({'|'.join(name[:3] for name in _MONTHS.split())})[a-z.]*")
# Eurostat's, for a break in the series, a confidential, estimated or provisional value and so on.
FLAG_LETTERS = "bcdefnprsuz"
FLAGGED = rf"^([-+]?[\d.,]*\d(?:e[-+]?\d+)?)(?: [{FLAG_LETTERS}]{{1,3}}| ?[*†‡]{{1,3}})$"
_VALUE_LIKE = re.compile(f"(?i){NUMBER_LIKE[4:]}|{DATE_LIKE[4:]}|(?-i:{FLAGGED})")


def is_value(cell: str) -> bool:
    """Whether a trimmed cell looks like a number or a date."""
    return bool(_VALUE_LIKE.match(cell))


def is_date(cell: str) -> bool:
    return bool(re.match(DATE_LIKE, cell))


def is_words(cell: str) -> bool:
    return cell not in MISSING and not is_value(cell)
