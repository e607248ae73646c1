"""Finds the one spelling in which a column's numbers or dates are written."""

from collections.abc import Callable, Iterator
from itertools import combinations

import polars as pl

from ivframe.errors import DataError
from ivframe.sources.column_uses import DateStep
from ivframe.sources.read_options import ReadOptions
from ivframe.sources.text_tables.date_order import order_by_spacing
from ivframe.sources.text_tables.layout import FileLayout
from ivframe.sources.text_tables.remarks import Remarks
from ivframe.sources.text_tables.spellings import (
    DATES,
    DAY_FIRST,
    LONG_INTEGERS,
    MOMENTS,
    MONTH_FIRST,
    NUMBERS,
    POINT,
    UNCLEAR_CENTURY,
    SpelledType,
    is_value,
    iso_moments,
)

GLANCE = 50

Readings = dict[str, pl.Series]


class Speller:
    """The search for the one spelling of a column's numbers or dates.

    Files with the same separator are taken to spell alike. The spellings that have read every value
    so far are kept for each separator, and where they disagree, nothing is guessed.
    """

    def __init__(
        self, name: str, family: SpelledType, options: ReadOptions, remarks: Remarks
    ) -> None:
        self.family = family
        self._name, self._options, self._remarks = name, options, remarks
        self._is_dated = family in (DATES, MOMENTS)
        self._left: dict[bytes, list[str]] = {}

    def left(self, layout: FileLayout) -> list[str] | None:
        """The spellings that have read every value so far, if any was read."""
        return self._left.get(layout.separator)

    def narrowed(self, layout: FileLayout, text: pl.Series) -> Readings:
        """The text in each spelling that reads all of it. The others are struck off."""
        if self._is_dated and (moments := iso_moments(text)) is not None:
            read = self._read(DAY_FIRST, text) if self.family is DATES else moments
            return {"ISO": read} if _reads(read, text) else {}
        readings, first = {}, text.head(GLANCE)
        for name in self._candidates(layout):
            if _reads(self._read(name, first), first) and _reads(r := self._read(name, text), text):
                readings[name] = r
        if len(readings) > 1 and layout.separator not in self._left:
            readings = self._by_habit(layout, text, readings)
        if readings:
            self._left[layout.separator] = list(readings)
        return readings

    def leniently(self, layout: FileLayout, text: pl.Series) -> pl.Series:
        """The text in its likeliest spelling, and null where that cannot read it."""
        readings = (self._read(name, text) for name in self._candidates(layout))
        return min(readings, key=pl.Series.null_count)

    def settled(
        self,
        readings: Readings,
        layout: FileLayout,
        others: Callable[[], Iterator[pl.Series]],
        step: DateStep | None,
    ) -> Readings:
        """The `readings` that are left once the rest of the column has had its say.

        `others` gives its text, a block at a time, and narrows the spellings as it does.
        """
        if disagreement(readings) is None:
            return readings
        distinct = pl.Series(dtype=pl.String)
        for text in others():
            readings = {name: readings[name] for name in self._left[layout.separator]}
            if disagreement(readings) is None:
                return readings
            if self._is_dated:
                distinct = pl.concat([distinct, text.str.replace(r"[T ,]+\d\d?:.*", "")]).unique()
        if self._is_dated:
            dates = {name: self._read(name, distinct) for name in readings}
            if order := order_by_spacing(dates, step):
                self._left[layout.separator] = [order]
                self._remarks.note(
                    "order", f"The dates in {self._name!r} were read {order}, by their spacing."
                )
                return {order: readings[order]}
        return readings

    def ambiguity(self, readings: Readings, text: pl.Series, row: int, label: str) -> DataError:
        meanings = " or ".join(f"{_shown(read[row])} ({name})" for name, read in readings.items())
        way_out = "Save it without thousands separators, or read it with pl.scan_csv"
        if self._is_dated:
            remedies = (self._options.remedy(day_first=choice) for choice in (True, False))
            way_out = f"Say which with {' or '.join(remedies)}, or write dates as 2024-01-31"
        return DataError(
            f"Column {self._name!r} of {label!r} is ambiguous: {text[row]!r} may be {meanings}, "
            f"and no other value tells which. {way_out}."
        )

    def complaint(
        self, layout: FileLayout, text: pl.Series, label: str, as_missing: Callable[[str], str]
    ) -> str:
        """Names the first value that the best spelling cannot read."""
        family = self.family
        unread = {
            name: text.filter(self._read(name, text).is_null()).drop_nulls()
            for name in self._candidates(layout)
        }
        best = min(unread, key=lambda name: unread[name].len())
        value = unread[best].head(1)
        where = f"{value[0]!r} in {label!r}"
        if self._is_dated and (year := UNCLEAR_CENTURY.match(value[0])):
            return (
                f"is ambiguous: {where} may be in 19{year[1]} or 20{year[1]}. Write years with "
                "four digits"
            )
        if others := [name for name in family.spellings if _reads(self._read(name, value), value)]:
            if self._is_dated and self._options.day_first is not None:
                return f"is to be read {best}, but {where} has {others[0]}. Correct day_first="
            return f"has {best} elsewhere, but {where} has {others[0]}. Write all values alike"
        looks = "numeric" if family in (NUMBERS, LONG_INTEGERS) else f"like a {family.noun}"
        way_out = f"Correct it, or if it stands for a missing value, use {as_missing(value[0])}"
        if family is NUMBERS and is_value(value[0]):
            way_out = "Write it with only digits, a decimal mark, and any minus sign in front"
        return f"looks {looks}, but {where} is not a plain {family.noun}. {way_out}"

    def _read(self, spelling: str, text: pl.Series) -> pl.Series:
        if self._is_dated and self._options.day_first is False:
            # Unless the user says otherwise, dates with full stops have the day first.
            text = text.str.replace(r"^(\d\d?)\. ?(\d\d?)\. ?(\d)", "${1}/${2}/${3}")
        return self.family.spellings[spelling](text)

    def _candidates(self, layout: FileLayout) -> list[str]:
        if layout.separator in self._left:
            return self._left[layout.separator]
        if self._is_dated and self._options.day_first is not None:
            return [DAY_FIRST if self._options.day_first else MONTH_FIRST]
        # Among decimal points and between commas, "1,2" is rather a list than a number.
        is_between_commas = self.family is NUMBERS and layout.separator == b","
        if is_between_commas and layout.habits(NUMBERS) == {POINT}:
            return [POINT]
        return list(self.family.spellings)

    def _by_habit(self, layout: FileLayout, text: pl.Series, readings: Readings) -> Readings:
        """The one spelling that the file's other columns need, if there is one."""
        habits = layout.habits(self.family)
        if not habits and self.family is NUMBERS and layout.separator == b",":
            habits = set() if text.str.contains(",", literal=True).any() else {POINT}
        if len(habits) != 1 or not habits <= readings.keys():
            return readings
        (habit,) = habits
        row = disagreement(readings)
        if row is not None and (self.family is not NUMBERS or readings[habit][row] % 1 == 0):
            self._remarks.note(
                "habit",
                f"In {self._name!r}, {text[row]!r} was read as {_shown(readings[habit][row])}, "
                f"since other columns have {habit}.",
            )
        return {habit: readings[habit]}


def disagreement(readings: Readings) -> int | None:
    """The first row that two spellings read differently."""
    for first, second in combinations(readings.values(), 2):
        if (rows := first.ne_missing(second).arg_true()).len():
            return int(rows[0])
    return None


def _reads(reading: pl.Series, text: pl.Series) -> bool:
    return reading.null_count() == text.null_count()


def _shown(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)
