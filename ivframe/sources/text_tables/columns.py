"""Gives a column of text a type from its first rows, and holds all the others to it."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from ivframe.errors import DataError, listing
from ivframe.sources.column_uses import DateStep, Use
from ivframe.sources.read_options import ReadOptions
from ivframe.sources.text_tables.cells import CellBlock
from ivframe.sources.text_tables.codes import CodeWatch, Twins, find_twins, shortened
from ivframe.sources.text_tables.layout import FileLayout
from ivframe.sources.text_tables.marks import Marks, are_short_codes
from ivframe.sources.text_tables.parsing import Native
from ivframe.sources.text_tables.remarks import Remarks
from ivframe.sources.text_tables.speller import GLANCE, Readings, Speller, disagreement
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
    SpelledType,
    stripped,
)

_EXACT_INTEGERS = 2.0**53
_LONG_DIGITS = 15
_NOT_PLAIN = {POINT: r"[^-+.0-9A-Za-z]", COMMA: r"[^-+,0-9A-Za-z]"}
# As 2.5p, 2.5 (e) and <0.5. Labels such as 3A, 1st and <18 have no decimals.
_ANNOTATED = (
    r"^[<>~≤≥] ?-?\d*[.,]\d+$|^-?\d*[.,]\d+( ?[a-z]| [A-Z])$|^-?[\d.,]+ ?[(\[]\w{1,2}[)\]]$"
)
# As 2.5 kg. A few such values may well be levels, such as doses.
_MEASURED, _MOST_MEASURED_LEVELS = r"^-?\d*[.,]\d+ ?[^\d\s]{1,4}$", 20

AllRows = Callable[[], Iterator[CellBlock]]


class Wanted(NamedTuple):
    """A column, and what is known of it before any of its values."""

    name: str
    use: Use
    step: DateStep | None


class OtherTypeError(Exception):
    """The signal that a late value shows the column to be of another type, which `column` has."""

    def __init__(self, column: "TextColumn") -> None:
        self.column = column


class TextColumn:
    """One column of a text table, with the type that its values are converted to.

    `family` is None for text. If that is mostly numbers or dates, `stray` says what is not. With
    `twins`, it is a key that has to be text although all of its values are numbers.
    """

    def __init__(
        self,
        wanted: Wanted,
        head: Sequence[CellBlock],
        options: ReadOptions,
        twins: Twins | None = None,
    ) -> None:
        self.name, self.wanted = wanted.name, wanted
        self.remarks = Remarks()
        self.stray: str | None = None
        self._head, self._options = head, options
        self._marks = Marks(self.name, options, self.remarks)
        self._is_number = Use.NUMBER in wanted.use
        self._is_whole = self._has_flags = self._are_short_codes = False
        self._plain_in: set[str] = set()
        self._watch: CodeWatch | None = None
        texts = [(cells, self._values(cells)) for cells in head]
        self._speller = None if twins else self._fitting_speller(texts)
        if twins:
            self._keep_apart(twins)
        elif self._speller is None:
            self._examine_words(texts)
        elif self.family is NUMBERS:
            self._examine_numbers(pl.concat([text for _, text in texts]).drop_nulls())
        # Whether a later value may yet make text of it.
        self.is_in_doubt = Use.KEY in wanted.use and self.family is not None
        if self.is_in_doubt and self.family in (NUMBERS, LONG_INTEGERS):
            self._watch = CodeWatch(is_exact=self.family is LONG_INTEGERS)

    @property
    def family(self) -> SpelledType | None:
        return self._speller.family if self._speller else None

    @property
    def dtype(self) -> pl.DataType:
        return self.family.dtype if self.family else pl.String()

    def native(self, layout: FileLayout) -> Native | None:
        """A way in which whatever polars' own parser accepts is right."""
        spellings = self._speller.left(layout) if self._speller else None
        if spellings is None or not self._plain_in.issuperset(spellings):
            return None
        if self._watch or self._has_flags or self._marks.has_seen_any:
            return None
        if len(spellings) > 1:
            return Native(pl.Int64())
        return Native(pl.Float64(), has_decimal_comma=spellings == [COMMA])

    def converted(self, cells: CellBlock, all_rows: AllRows) -> pl.Series:
        """`all_rows` is read only if these do not tell how they are spelled."""
        column = cells.frame[self.name]
        if self._speller is None:
            text = stripped(cells.as_typed(column))
            self._marks.remark_on_words(text, are_codes=self._are_short_codes)
            text = self._marks.among_words(text)
            is_ascii = text.str.len_bytes().sum() == text.str.len_chars().sum()
            return text if is_ascii else text.str.normalize("NFC")
        if self._watch and self._is_whole and column.dtype == pl.String:
            integers = self._watch.plain_integers(column)
            column = column if integers is None else integers
        values = self._values(cells) if column.dtype == pl.String else None
        if values is not None:
            column = self._read(self._speller, cells, values, all_rows)
        column = column.cast(self.dtype)
        if self._is_whole:
            self._check_exact(column, cells)
        if self._watch and values is not None:
            self._check_codes(self._speller, self._watch, cells, values, all_rows)
        if self.family is NUMBERS and (missing := self._options.missing_numbers):
            column = column.set(column.is_in(missing).fill_null(False), None)
        return column.alias(self.name)

    def finish(self) -> None:
        """Every row has been converted, so the type holds."""
        self.is_in_doubt, self._watch = False, None
        if self.family:
            self._marks.remark_on_values()

    def _values(self, cells: CellBlock) -> pl.Series:
        text = self._marks.among_values(cells.frame[self.name], is_number=self._is_number)
        return self._marks.without_flags(text) if self._has_flags else text

    def _speller_of(self, family: SpelledType) -> Speller:
        return Speller(self.name, family, self._options, self.remarks)

    def _fitting_speller(self, head: Sequence[tuple[CellBlock, pl.Series]]) -> Speller | None:
        use, values = self.wanted.use, pl.concat([text for _, text in head]).drop_nulls()
        if Use.TEXT in use:
            return None
        is_quoted = Use.COMPARED_WITH_TEXT in use and not self._is_number
        families = [] if is_quoted else [NUMBERS, TRUTHS]
        if values.head(1).str.contains(r"\d").any():
            families += [DATES, MOMENTS, PERIODS]
        for speller in map(self._speller_of, families):
            if all(self._narrowed(speller, cells, text) for cells, text in head):
                return speller
            self._has_flags = False
            self.remarks.forget()
        return None

    def _examine_numbers(self, values: pl.Series) -> None:
        parts = (values.head(GLANCE), values)
        self._is_whole = all(part.str.contains(r"^[-+]?\d{1,38}$").all() for part in parts)
        if self._is_whole and (values.str.len_bytes() >= _LONG_DIGITS).any():
            self._speller, self._is_whole = self._speller_of(LONG_INTEGERS), False
        # polars would read a mark such as -9,9 as a number.
        elif not any("," in mark for mark in self._options.missing or ()):
            self._plain_in = {
                name for name, odd in _NOT_PLAIN.items() if not values.str.contains(odd).any()
            }

    def _examine_words(self, head: Sequence[tuple[CellBlock, pl.Series]]) -> None:
        values = pl.concat([text for _, text in head]).drop_nulls()
        distinct = values.unique()
        self.stray = self._stray(head, values, distinct)
        self._are_short_codes = are_short_codes(distinct)
        distinct = distinct.str.normalize("NFC").unique()
        folded = distinct.str.normalize("NFKC").str.to_lowercase().str.strip_suffix(".")
        if len(twins := folded.filter(folded.is_duplicated()).sort()):
            alike = listing(distinct.filter(folded == twins[0]).sort(descending=True))
            self.remarks.warn(
                "twins",
                f"In {self.name!r}, {alike} count as different values. If they are one, spell "
                "them alike.",
            )

    def _stray(
        self, head: Sequence[tuple[CellBlock, pl.Series]], values: pl.Series, distinct: pl.Series
    ) -> str | None:
        """Distinct values count too, since one word may stand for missing in most of the rows."""
        numbers = f"{NUMBER_LIKE}|(?-i:{_ANNOTATED})"
        numbers += f"|{_MEASURED}" if distinct.len() > _MOST_MEASURED_LEVELS else ""
        for family, pattern in ((MOMENTS, DATE_LIKE), (NUMBERS, numbers)):
            alike = distinct.filter(self._marks.without_flags(distinct).str.contains(pattern))
            if (
                2 * alike.len() >= distinct.len()
                or 2 * values.is_in(alike.implode()).sum() > values.len()
            ):
                speller = Speller(self.name, family, self._options, Remarks())
                for cells, text in head:
                    text = self._marks.without_flags(text) if self._is_number else text
                    if not speller.narrowed(cells.layout, text):
                        return self._complaint(speller, cells, text)
        return None

    def _narrowed(self, speller: Speller, cells: CellBlock, text: pl.Series) -> Readings:
        readings = speller.narrowed(cells.layout, text)
        may_have_flags = not readings and self._is_number and speller.family is NUMBERS
        if may_have_flags and (flagged := self._marks.flagged(text)):
            self._has_flags = True
            self.remarks.warn(
                "flags",
                f"In {self.name!r}, values such as {flagged!r} were read as numbers, without their "
                "flags. If they are labels, put the column in C().",
            )
            return speller.narrowed(cells.layout, self._marks.without_flags(text))
        return readings

    def _read(
        self, speller: Speller, cells: CellBlock, text: pl.Series, all_rows: AllRows
    ) -> pl.Series:
        def others() -> Iterator[pl.Series]:
            for other in all_rows():
                if other.layout.separator == cells.layout.separator:
                    self._checked(speller, other, values := self._values(other))
                    yield values

        readings = self._checked(speller, cells, text)
        readings = speller.settled(readings, cells.layout, others, self.wanted.step)
        if (row := disagreement(readings)) is not None:
            raise speller.ambiguity(readings, text, row, cells.label)
        return next(iter(readings.values()))

    def _checked(self, speller: Speller, cells: CellBlock, text: pl.Series) -> Readings:
        if readings := self._narrowed(speller, cells, text):
            return readings
        revised = self._revised(cells)
        may_be_text = Use.KEY in self.wanted.use or Use.COMPARED_WITH_TEXT in self.wanted.use
        is_usable = revised.family is not None or (may_be_text and not self._is_number)
        if is_usable and revised.family is not self.family:
            raise OtherTypeError(revised)
        complaint = self._complaint(speller, cells, self._values(cells))
        raise DataError(f"Column {self.name!r} {complaint}.")

    def _complaint(self, speller: Speller, cells: CellBlock, text: pl.Series) -> str:
        return speller.complaint(cells.layout, text, cells.label, self._marks.remedy)

    def _revised(self, cells: CellBlock) -> "TextColumn":
        """The column as it would have been, had these cells been among its first."""
        own = cells._replace(frame=cells.frame[[self.name]])
        return TextColumn(self.wanted, [*self._head, own], self._options)

    def _check_exact(self, numbers: pl.Series, cells: CellBlock) -> None:
        sizes = np.abs(numbers.to_numpy())
        if len(long := sizes[(sizes >= _EXACT_INTEGERS) & (sizes < np.inf)]):
            witness = pl.DataFrame({self.name: [f"{long[0]:.0f}"]})
            raise OtherTypeError(self._revised(cells._replace(frame=witness)))

    def _check_codes(
        self,
        speller: Speller,
        watch: CodeWatch,
        cells: CellBlock,
        text: pl.Series,
        all_rows: AllRows,
    ) -> None:
        """Only a key with a padded or very long code is read to its end for this."""

        def blocks() -> Iterator[tuple[str, pl.Series, pl.Series]]:
            for other in all_rows():
                distinct = self._values(other).unique()
                self._warn_if_shortened(distinct)
                yield (
                    other.label,
                    other.as_typed(distinct),
                    speller.leniently(other.layout, distinct),
                )

        self._warn_if_shortened(text)
        if not watch.suspects(cells.as_typed(text)):
            return
        twins = find_twins(blocks())
        if twins and not self._is_number:
            raise OtherTypeError(TextColumn(self.wanted, self._head, self._options, twins))
        if twins:
            self.remarks.warn(
                "twins",
                f"In {self.name!r}, {listing(twins.codes)} count as one key, since the column is "
                "also used as a number. If they are different codes, compare it only with text in "
                "quotes, and put it in C() as a term.",
            )
        self._watch = None

    def _warn_if_shortened(self, text: pl.Series) -> None:
        if value := shortened(text):
            self.remarks.warn(
                "shortened",
                f"In {self.name!r}, {value!r} looks like an identifier that a spreadsheet has "
                "shortened, so different keys may have merged. Export the column again, as text.",
            )

    def _keep_apart(self, twins: Twins) -> None:
        codes = listing(twins.codes)
        self.stray = f"holds codes, such as {codes}, that would be one number"
        if twins.share_a_file:
            self.remarks.note("twins", f"{self.name!r} was read as text, to keep {codes} apart.")
        else:
            self.remarks.warn(
                "twins",
                f"In {self.name!r}, {codes} count as different codes, although no file has more "
                "than one of them. If they are one, write them alike in every file.",
            )
