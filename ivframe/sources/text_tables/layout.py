"""Finds the separator and the header among a file's first lines."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import polars as pl

from ivframe.errors import DataError
from ivframe.sources.read_options import ReadOptions
from ivframe.sources.text_tables.headers import (
    TextRow,
    find_header,
    header_below_comments,
    is_comment,
    shape,
    under_header,
    usual_width,
)
from ivframe.sources.text_tables.lines import (
    UNUSED,
    blank_bytes,
    fields,
    records,
    without_alignment,
)
from ivframe.sources.text_tables.spellings import SpelledType, is_value, is_words, trimmed

_SEPARATORS = (b",", b";", b"\t", b"|")
_DECLARED = re.compile(rb'(?i)"?sep=([^\r\n])"?[,;\t]*\r?\n')
_MOST_ROWS, _FEWEST_ROWS, _CELLS = 500, 20, 5_000
_MOST_COMMENTS = 5_000


@dataclass(frozen=True, eq=False)
class FileLayout:
    """The separator, the header and the first rows of one file.

    `opening` is the text above the rows, and `sample` the first of them. A column without a name
    has "". Columns that `is_aligned` with spaces get a `separator` as they are read. The rows
    `above` and `under` the header are left out. A `doubtful` row is kept.
    """

    separator: bytes
    is_aligned: bool
    opening: bytes
    names: Sequence[str]
    sample: Sequence[TextRow]
    above: Sequence[TextRow]
    under: Sequence[TextRow]
    doubtful: TextRow | None
    _habits: dict[SpelledType, set[str]] = field(default_factory=dict)

    def suits(self, start: bytes) -> bool:
        """Whether another file opens in the same way, and goes on with a row of data."""
        if not start.startswith(self.opening):
            return False
        separator = b" " if self.is_aligned else self.separator
        first = next(records(start, separator, len(self.opening)), None)
        return first is None or shape(_cells(first[0], separator)) in self._shapes

    @cached_property
    def _shapes(self) -> set[tuple[bool, ...]]:
        return {shape(row) for row in self.sample if row is not self.doubtful}

    def habits(self, family: SpelledType) -> set[str]:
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
    """A candidate for a file's layout, with how well it fits the first lines."""

    merit: tuple[bool, float, int]
    layout: FileLayout


def find_layout(start: bytes, label: str, options: ReadOptions) -> FileLayout:
    """`start` is whole lines."""
    if not start.strip():
        raise DataError(f"{label!r} is empty: it has no columns.")
    declared = _DECLARED.match(start)
    if options.header_row:
        _check_header_row(start[declared.end() if declared else 0 :], label, options.header_row)
    if declared:
        return _tried(start, declared[1], options, declared.end()).layout
    # A separator that occurs nowhere stands for a single column.
    marks = [mark for mark in _SEPARATORS if mark in start] or [UNUSED]
    best = max((_tried(start, mark, options) for mark in marks), key=lambda trial: trial.merit)
    if not best.merit[0]:
        for separator in (b" ", UNUSED):
            other = _tried(start, separator, options)
            if other.merit[0] or (separator == UNUSED and _is_one_column(other.layout)):
                return other.layout
    return best.layout


def _check_header_row(start: bytes, label: str, number: int) -> None:
    lines = start.split(b"\n", number)
    if len(lines) <= number:
        raise DataError(f"{label!r} ends before header_row={number}.")
    is_a_row_to_a_line = all(line.count(b'"') % 2 == 0 for line in lines[:number])
    if is_a_row_to_a_line and not lines[number - 1].strip(blank_bytes(b"".join(_SEPARATORS))):
        raise DataError(f"Row {number} of {label!r} is empty. header_row= counts from 1.")


def _is_one_column(layout: FileLayout) -> bool:
    """Its commas, if any, are in its numbers."""
    is_one_name = not any(mark.decode() in layout.names[0] for mark in _SEPARATORS)
    return is_one_name and 2 * sum(is_words(cell) for (cell,) in layout.sample) < len(layout.sample)


def _cells(record: bytes, separator: bytes) -> TextRow:
    if separator == b" ":
        return fields(without_alignment(record), UNUSED)
    return fields(record, separator)


def _first_rows(
    start: bytes, separator: bytes, offset: int, skipped: int
) -> tuple[list[TextRow], list[int]]:
    """Each with where it ends. The `skipped` rows and the opening comments are not counted."""
    rows, ends, cells = list[TextRow](), list[int](), 0
    for record in records(start, separator, offset):
        rows.append(row := _cells(record[0], separator))
        ends.append(record.end())
        skipped += len(rows) == skipped + 1 and skipped < _MOST_COMMENTS and is_comment(row)
        cells += len(row) * (len(rows) > skipped)
        if len(rows) - skipped >= _MOST_ROWS:
            break
        if cells > _CELLS and _count_values(rows[skipped:]) >= _FEWEST_ROWS:
            break
    return rows or [[""]], ends or [offset]


def _tried(start: bytes, separator: bytes, options: ReadOptions, offset: int = 0) -> _Trial:
    is_aligned = separator == b" "
    rows, ends = _first_rows(start, separator, offset, (options.header_row or 1) - 1)
    header = min(options.header_row, len(rows)) - 1 if options.header_row else None
    header = header_below_comments(rows) if header is None else header
    width = usual_width(rows[header:])
    header = find_header(rows, width) if header is None else header
    names = [unicodedata.normalize("NFC", name) for name in rows[header]]
    height, doubtful = under_header(rows[header + 1 :], width, options.missing or ())
    last = header + height
    body = [row for row in rows[last + 1 :] if any(row)]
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
    above, under = (
        list(filter(any, part)) for part in (rows[:header], rows[header + 1 : last + 1])
    )
    layout = FileLayout(
        used, is_aligned, start[: ends[last]], names, sample, above, under, doubtful
    )
    return _Trial(merit, layout)


def _count_values(rows: Sequence[TextRow]) -> int:
    """The rows that hold any. In a table of words alone, one row in five counts."""
    return sum(any(map(is_value, row)) for row in rows) or len(rows) // 5


def _share_of_values(cells: Sequence[str]) -> float:
    """By length: a wrong separator leaves much of the text in cells that are no value."""
    return sum(len(cell) for cell in cells if is_value(cell)) / (sum(map(len, cells)) or 1)


def _fitted(names: TextRow, sample: Sequence[TextRow], width: int) -> TextRow:
    """The header at the rows' width, if all that differs is empty fields or R's row numbers."""
    if len(names) > width:
        return names if any(names[width:]) else names[:width]
    if not any(cell for row in sample for cell in row[len(names) :]):
        return names + [""] * (width - len(names))
    numbers = [row[0] for row in sample]
    if len(names) == width - 1 > 1 and numbers == [str(i + 1) for i in range(len(sample))]:
        return ["", *names]
    return names
