"""Gives a column of text a type from its first rows, and holds all the others to it."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations

import numpy as np
import polars as pl

from ivframe.errors import DataError, listing
from ivframe.sources.text_tables.cells import Cells
from ivframe.sources.text_tables.layout import Layout
from ivframe.sources.text_tables.parsing import Native
from ivframe.sources.text_tables.remarks import Remarks
from ivframe.sources.text_tables.spellings import (
    COMMA,
    DATE_LIKE,
    DATES,
    LONG_INTEGERS,
    MOMENTS,
    NUMBER_LIKE,
    NUMBERS,
    PERIODS,
    POINT,
    TRUTHS,
    UNCLEAR_CENTURY,
    Family,
    iso_moments,
    trimmed,
)

_EXACT_INTEGERS = 2.0**53
_LONG_DIGITS = 15
_GLANCE, _CODES_COMPARED = 50, 2_000
_IDLE_ZEROS = r"^0+([1-9]\d*)$|^(\d+\.\d?[1-9])0$"
_NOT_PLAIN = {POINT: r"[^-+.0-9A-Za-z]", COMMA: r"[^-+,0-9A-Za-z]"}

_Readings = dict[str, pl.Series]


class TextColumn:
    """`family` is None for text. If that is mostly numbers or dates, `stray` says what is not.

    Files with the same separator are taken to spell alike. The spellings that have read every
    value so far are kept for each separator, and where they disagree, nothing is guessed.
    """

    def __init__(self, name: str, head: Sequence[Cells], remarks: Remarks) -> None:
        self.name = name
        self.family: Family | None = None
        self.stray: str | None = None
        self._remarks = remarks
        self._spellings: dict[bytes, list[str]] = {}
        self._is_whole = False
        self._plain_in: set[str] = set()
        self._choose_family([(cells, trimmed(cells.frame[name]).drop_nulls()) for cells in head])

    @property
    def dtype(self) -> pl.DataType:
        return self.family.dtype if self.family else pl.String()

    def native(self, layout: Layout) -> Native | None:
        """A way in which whatever polars' own parser accepts is right."""
        spellings = self._spellings.get(layout.separator)
        if spellings is None or not self._plain_in.issuperset(spellings):
            return None
        if len(spellings) > 1:
            return Native(pl.Int64())
        return Native(pl.Float64(), has_decimal_comma=spellings == [COMMA])

    def converted(self, cells: Cells, all_rows: Callable[[], Iterator[Cells]]) -> pl.Series:
        """`all_rows` is read only if these do not tell how they are spelled."""
        column = cells.frame[self.name]
        if self.family is None:
            text = trimmed(column)
            is_ascii = text.str.len_bytes().sum() == text.str.len_chars().sum()
            return text if is_ascii else text.str.normalize("NFC")
        if column.dtype == pl.String:
            column = self._read(self.family, cells, trimmed(column), all_rows)
        column = column.cast(self.dtype)
        if self._is_whole:
            self._check_exact(column, cells.label)
        return column.alias(self.name)

    def _choose_family(self, head: Sequence[tuple[Cells, pl.Series]]) -> None:
        values = pl.concat([text for _, text in head])
        of_time = (DATES, MOMENTS, PERIODS) if values.head(1).str.contains(r"\d").all() else ()
        for family in (NUMBERS, TRUTHS, *of_time):
            self._spellings = {}
            if all(self._narrowed(family, cells.layout, text) for cells, text in head):
                self.family = family
                break
        if self.family is NUMBERS:
            self._note_codes(values.head(_CODES_COMPARED))
            parts = (values.head(_GLANCE), values)
            self._is_whole = all(part.str.contains(r"^[-+]?\d{1,38}$").all() for part in parts)
            if self._is_whole and (values.str.len_bytes() >= _LONG_DIGITS).any():
                self.family, self._spellings, self._is_whole = LONG_INTEGERS, {}, False
            else:
                self._plain_in = {
                    n for n, odd in _NOT_PLAIN.items() if not values.str.contains(odd).any()
                }
        elif self.family is None:
            self.stray = self._stray(head, values)
            self._note_twins(values)

    def _note_twins(self, values: pl.Series) -> None:
        """Such values may be one level mistyped, or two codes."""
        distinct = values.unique().str.normalize("NFC").unique()
        folded = distinct.str.normalize("NFKC").str.to_lowercase().str.strip_suffix(".")
        if alike := _first_alike(distinct, folded):
            self._remarks.note(
                f"twins {self.name}", f"In {self.name!r}, {alike} count as different values."
            )

    def _note_codes(self, values: pl.Series) -> None:
        """As codes of households or industries, 1.1 and 1.10 are two, and so are 07 and 7."""
        if not values.str.contains(_IDLE_ZEROS).any():
            return
        distinct = values.unique()
        if alike := _first_alike(distinct, distinct.str.replace(_IDLE_ZEROS, "${1}${2}")):
            self._remarks.note(
                f"twins {self.name}",
                f"In {self.name!r}, {alike} count as one number. If they are different codes, "
                "read the column as text with polars.",
            )

    def _stray(self, head: Sequence[tuple[Cells, pl.Series]], values: pl.Series) -> str | None:
        """Distinct values count too, since one word may stand for missing in most of the rows."""
        distinct = values.unique()
        for family, pattern in ((MOMENTS, DATE_LIKE), (NUMBERS, NUMBER_LIKE)):
            alike = distinct.filter(distinct.str.contains(pattern))
            if (
                2 * alike.len() >= distinct.len()
                or 2 * values.is_in(alike.implode()).sum() > values.len()
            ):
                self._spellings = {}
                for cells, text in head:
                    if not self._narrowed(family, cells.layout, text):
                        return self._complaint(family, cells, text)
        return None

    def _candidates(self, family: Family, layout: Layout) -> list[str]:
        if layout.separator in self._spellings:
            return self._spellings[layout.separator]
        # Among decimal points and between commas, "1,2" is rather a list than a number.
        if family is NUMBERS and layout.separator == b"," and layout.habits(NUMBERS) == {POINT}:
            return [POINT]
        return list(family.spellings)

    def _narrowed(self, family: Family, layout: Layout, text: pl.Series) -> _Readings:
        """The text in each spelling that reads all of it. The others are struck off."""
        if family in (DATES, MOMENTS) and (moments := iso_moments(text)) is not None:
            read = next(iter(family.spellings.values()))(text) if family is DATES else moments
            return {"ISO": read} if read.null_count() == text.null_count() else {}
        readings, first = {}, text.head(_GLANCE)
        for name in self._candidates(family, layout):
            spelling = family.spellings[name]
            if _reads(spelling(first), first) and _reads(read := spelling(text), text):
                readings[name] = read
        if len(readings) > 1 and layout.separator not in self._spellings:
            readings = self._by_habit(family, layout, text, readings)
        if readings:
            self._spellings[layout.separator] = list(readings)
        return readings

    def _by_habit(
        self, family: Family, layout: Layout, text: pl.Series, readings: _Readings
    ) -> _Readings:
        """The one spelling that the file's other columns need, if there is one."""
        habits = layout.habits(family)
        if not habits and family is NUMBERS and layout.separator == b",":
            habits = set() if text.str.contains(",", literal=True).any() else {POINT}
        if len(habits) != 1 or not habits <= readings.keys():
            return readings
        (habit,) = habits
        row = _disagreement(readings)
        if row is not None and (family is not NUMBERS or readings[habit][row] % 1 == 0):
            self._remarks.note(
                f"habit {self.name}",
                f"In {self.name!r}, {text[row]!r} was read as {_shown(readings[habit][row])}, "
                f"since other columns have {habit}.",
            )
        return {habit: readings[habit]}

    def _read(
        self,
        family: Family,
        cells: Cells,
        text: pl.Series,
        all_rows: Callable[[], Iterator[Cells]],
    ) -> pl.Series:
        readings = self._checked(family, cells, text)
        if (row := _disagreement(readings)) is None:
            return next(iter(readings.values()))
        separator = cells.layout.separator
        for other in all_rows():
            if other.layout.separator == separator:
                self._checked(family, other, trimmed(other.frame[self.name]))
                readings = {name: readings[name] for name in self._spellings[separator]}
                if (row := _disagreement(readings)) is None:
                    return next(iter(readings.values()))
        meanings = " or ".join(f"{_shown(read[row])} ({name})" for name, read in readings.items())
        way_out = "Write its dates as 2024-01-31, or read it with polars and str.to_date"
        if family is NUMBERS:
            way_out = "Save it without thousands separators, or read it with pl.scan_csv"
        raise DataError(
            f"Column {self.name!r} of {cells.label!r} is ambiguous: {text[row]!r} may be "
            f"{meanings}, and no other value tells which. {way_out}."
        )

    def _checked(self, family: Family, cells: Cells, text: pl.Series) -> _Readings:
        if readings := self._narrowed(family, cells.layout, text):
            return readings
        raise DataError(f"Column {self.name!r} {self._complaint(family, cells, text)}.")

    def _complaint(self, family: Family, cells: Cells, text: pl.Series) -> str:
        """Names the first value that the best spelling cannot read."""
        candidates = self._candidates(family, cells.layout)
        unread = {
            name: text.filter(family.spellings[name](text).is_null()).drop_nulls()
            for name in candidates
        }
        best = min(unread, key=lambda name: unread[name].len())
        value = unread[best].head(1)
        where = f"{value[0]!r} in {cells.label!r}"
        if family in (DATES, MOMENTS) and (year := UNCLEAR_CENTURY.match(value[0])):
            return (
                f"is ambiguous: {where} may be in 19{year[1]} or 20{year[1]}. Write years with "
                "four digits"
            )
        if others := [
            name for name, read in family.spellings.items() if _reads(read(value), value)
        ]:
            return f"has {best} elsewhere, but {where} has {others[0]}. Write all values alike"
        looks = "numeric" if family in (NUMBERS, LONG_INTEGERS) else f"like a {family.noun}"
        return (
            f"looks {looks}, but {where} is not a plain {family.noun}. Correct it, or leave the "
            "cell empty if it is missing"
        )

    def _check_exact(self, numbers: pl.Series, label: str) -> None:
        sizes = np.abs(numbers.to_numpy())
        if len(long := sizes[(sizes >= _EXACT_INTEGERS) & (sizes < np.inf)]):
            raise DataError(
                f"Column {self.name!r} of {label!r} begins with short whole numbers, but later "
                f"ones, near {long[0]:.6g}, have too many digits to stay apart. Read it with "
                "pl.scan_csv, and give its type in schema_overrides."
            )


def _first_alike(distinct: pl.Series, folded: pl.Series) -> str:
    """Some values that fold to the same, if there are any."""
    twins = folded.filter(folded.is_duplicated()).sort()
    return listing(distinct.filter(folded == twins[0]).sort(descending=True)) if len(twins) else ""


def _reads(reading: pl.Series, text: pl.Series) -> bool:
    return reading.null_count() == text.null_count()


def _disagreement(readings: _Readings) -> int | None:
    """The first row that two spellings read differently."""
    for first, second in combinations(readings.values(), 2):
        if (rows := first.ne_missing(second).arg_true()).len():
            return int(rows[0])
    return None


def _shown(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)
