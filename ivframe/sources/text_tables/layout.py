"""Finds the separator and the header among a file's first lines."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

from ivframe.errors import DataError
from ivframe.sources.text_tables.lines import UNUSED, fields, records, without_alignment
from ivframe.sources.text_tables.spellings import Family, is_value, is_words, trimmed

_SEPARATORS = (b",", b";", b"\t", b"|")
_DECLARED = re.compile(rb'(?i)"?sep=([^\r\n])"?[,;\t]*\r?\n')
_MOST_ROWS, _FEWEST_ROWS, _CELLS = 500, 20, 5_000
_UNIT = re.compile(r"[(\[].*[)\]]|-+|")

Row = list[str]


@dataclass(frozen=True, eq=False)
class Layout:
    """`opening` is the text above the rows, and `sample` the first of them.

    A column without a name has "". Columns that `is_aligned` with spaces get a `separator` as they
    are read.
    """

    separator: bytes
    is_aligned: bool
    opening: bytes
    names: Sequence[str]
    sample: Sequence[Row]
    _habits: dict[Family, set[str]] = field(default_factory=dict)

    def habits(self, family: Family) -> set[str]:
        """The spellings that some column of the sample cannot do without."""
        if family not in self._habits:
            text = trimmed(
                pl.Series([cell for row in self.sample for cell in row], dtype=pl.String)
            )
            fits = {name: read(text).is_not_null() for name, read in family.spellings.items()}
            by_column = (
                pl.DataFrame(fits)
                .with_columns(column=pl.int_range(pl.len()) % len(self.names))
                .filter(text.is_not_null())
                .group_by("column")
                .agg(pl.all().all())
                .drop("column")
                .filter(pl.sum_horizontal(pl.all()) == 1)
            )
            self._habits[family] = {column.name for column in by_column if column.any()}
        return self._habits[family]


class _Trial(NamedTuple):
    merit: tuple[bool, float, int]
    layout: Layout


def find_layout(start: bytes, label: str) -> Layout:
    """`start` is whole lines."""
    if not start.strip():
        raise DataError(f"{label!r} is empty: it has no columns.")
    if declared := _DECLARED.match(start):
        return _tried(start, declared[1], declared.end()).layout
    # A separator that occurs nowhere stands for a single column.
    marks = [mark for mark in _SEPARATORS if mark in start] or [UNUSED]
    best = max((_tried(start, mark) for mark in marks), key=lambda trial: trial.merit)
    if not best.merit[0]:
        for separator in (b" ", UNUSED):
            other = _tried(start, separator)
            if other.merit[0] or (separator == UNUSED and _is_one_column(other.layout)):
                return other.layout
    return best.layout


def _is_one_column(layout: Layout) -> bool:
    """Its commas, if any, are in its numbers."""
    is_one_name = not any(mark.decode() in layout.names[0] for mark in _SEPARATORS)
    return is_one_name and 2 * sum(is_words(cell) for (cell,) in layout.sample) < len(layout.sample)


def _tried(start: bytes, separator: bytes, offset: int = 0) -> _Trial:
    is_aligned = separator == b" "
    rows, ends, cells = list[Row](), list[int](), 0
    for record in records(start, separator, offset):
        text = without_alignment(record[0]) if is_aligned else record[0]
        rows.append(fields(text, UNUSED if is_aligned else separator))
        ends.append(record.end())
        cells += len(rows[-1])
        if len(rows) >= _MOST_ROWS or (cells > _CELLS and _count_values(rows) >= _FEWEST_ROWS):
            break
    rows, ends = rows or [[""]], ends or [offset]

    width = _usual_width(rows)
    header = _header(rows, width)
    names = [unicodedata.normalize("NFC", name) for name in rows[header]]
    if header + 1 < len(rows) and _is_units(rows[header + 1], width):
        header += 1
    body = [row for row in rows[header + 1 :] if any(row)]
    sample = [row for row in body if len(row) == width]
    names = _fitted(names, sample, width)
    sample = sample if len(names) == width else []

    filled = [cell for row in sample for cell in row if cell]
    regular = len(sample) / len(body) if body else 1.0
    is_a_table = (
        len(names) > 1 and not all(map(is_value, names)) and regular > (0.9 if is_aligned else 0.0)
    )
    merit = (is_a_table, regular * (1 + _share_of_values(filled)), width)
    used = UNUSED if is_aligned else separator
    return _Trial(merit, Layout(used, is_aligned, start[: ends[header]], names, sample))


def _count_values(rows: Sequence[Row]) -> int:
    """The rows that hold any. In a table of words alone, one row in five counts."""
    return sum(any(map(is_value, row)) for row in rows) or len(rows) // 5


def _share_of_values(cells: Sequence[str]) -> float:
    """By length: a wrong separator leaves much of the text in cells that are no value."""
    return sum(len(cell) for cell in cells if is_value(cell)) / (sum(map(len, cells)) or 1)


def _usual_width(rows: Sequence[Row]) -> int:
    """Titles and notes may outnumber a short table's rows, but hold fewer of its values."""
    votes = Counter[int]()
    for row in rows:
        if any(row):
            votes[len(row)] += 10 if any(map(is_value, row)) else 1
    return max(votes, key=votes.__getitem__, default=1)


def _header(rows: Sequence[Row], width: int) -> int:
    """The row with the most names above the first row of values."""
    table = [row for row in rows if len(row) == width and any(row)]
    columns = [[cell for cell in column if cell] for column in zip(*table, strict=True)]
    typed = [
        i for i, cells in enumerate(columns) if 2 * sum(map(is_value, cells)) >= len(cells) > 0
    ]
    used = sum(map(bool, columns))

    best, most, is_apart = None, 0, False
    for number, row in enumerate(rows):
        filled = sum(map(bool, row))
        is_apart = is_apart or not filled
        # A header may leave the first column unnamed, and a title fills only that one.
        if not filled or 2 * filled < used or (filled == 1 < used and row[0]):
            continue
        if row[0].endswith(":") or (row[0].startswith("#") and len(row) != width):
            continue
        if len(row) == width and 2 * sum(is_value(row[i]) for i in typed) > len(typed):
            # With nothing above, it is a header of years, or else a title such as "Wages, 2024".
            below = next(filter(any, rows[number + 1 :]), row)
            if best is None and len(below) == width and all(map(is_words, below)):
                continue
            return number if best is None else best
        if not typed and len(row) == width:
            return number
        names = len({cell for cell in row if is_words(cell)})
        names += width * (abs(len(row) - width) <= 1)
        if names > most or (names == most and is_apart):
            best, most, is_apart = number, names, False
    return next((i for i, row in enumerate(rows) if any(row)), 0) if best is None else best


def _is_units(row: Row, width: int) -> bool:
    """As in `(kg),[m],-`."""
    return len(row) == width > 1 and all(map(_UNIT.fullmatch, row)) and not any(map(is_value, row))


def _fitted(names: Row, sample: Sequence[Row], width: int) -> Row:
    """The header at the rows' width, if all that differs is empty fields or R's row numbers."""
    if len(names) > width:
        return names if any(names[width:]) else names[:width]
    if not any(cell for row in sample for cell in row[len(names) :]):
        return names + [""] * (width - len(names))
    numbers = [row[0] for row in sample]
    if len(names) == width - 1 > 1 and numbers == [str(i + 1) for i in range(len(sample))]:
        return ["", *names]
    return names
