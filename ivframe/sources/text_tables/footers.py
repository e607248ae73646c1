"""Tells the notes and totals below a table from its last rows."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import polars as pl

from ivframe.sources.text_tables.layout import Layout, Row
from ivframe.sources.text_tables.lines import blank_bytes, fields, records
from ivframe.sources.text_tables.spellings import NUMBERS, is_value, is_words

_PROSE = re.compile(r"^[^\w\s]|:|\S+ \S+ \S")
_LABELLED = re.compile(r"#|[^\W\d][^:]*:( |$)")
_TOTAL = re.compile(
    r"(?i)((grand|overall) )?(totals?|totaa?le?|totaux|sum|summ[ae]|suma|(ins)?gesamt(summe)?"
    r"|итого|всего|合计|合計|总计|합계)( \w+)?:?"
)
_MEAN = re.compile(r"(?i)(mean|average|avg|mittelwert|durchschnitt|moyenne|promedio):?")
_MOST_SUMMARIES = 3
_MOST_LINES_IN_A_FIELD = 200
# A total is of values that were not yet rounded.
_ROUNDING = 1e-3


class Summary(NamedTuple):
    """A last row that may hold totals or means. It `is_certain` if it could not be data."""

    start: int
    row: Row
    label: str
    is_certain: bool

    def numbers(self) -> dict[int, str]:
        return {i: cell for i, cell in enumerate(self.row) if is_value(cell)}

    def sums_up(self, sums: Mapping[tuple[int, str], tuple[float, int]]) -> bool:
        """`sums` has the sum and count of each column above it, in each spelling."""
        agrees = dict.fromkeys(self.numbers(), False)
        for position, cell in self.numbers().items():
            for name, read in NUMBERS.spellings.items():
                (value,), (total, count) = read(pl.Series([cell])), sums[position, name]
                if value and count > 1:
                    expected = total / count if _MEAN.fullmatch(self.label) else total
                    agrees[position] |= abs(value - expected) <= _ROUNDING * abs(expected)
        return any(agrees.values()) if self.label else len(agrees) > 1 and all(agrees.values())


class Footer(NamedTuple):
    """The rows end at `end`, unless some of the `summaries`, which run upwards, are none."""

    end: int
    note: str | None
    summaries: list[Summary]


def find_footer(block: bytes, layout: Layout) -> Footer:
    end, note = _without_blanks(block, len(block), layout), None
    while end:
        start, row = _last_row(block, end, layout)
        rest = _without_blanks(block, start, layout)
        if not _is_note(row, layout, is_apart=rest < start):
            break
        end, note = rest, next(filter(None, row))

    summaries, below = list[Summary](), end
    while below and len(summaries) < _MOST_SUMMARIES:
        start, row = _last_row(block, below, layout)
        below = _without_blanks(block, start, layout)
        above = _last_row(block, below, layout)[1] if below else row
        label = next(filter(None, row), "")
        is_labelled = bool(_TOTAL.fullmatch(label) or _MEAN.fullmatch(label))
        if is_labelled and _is_a_cell(label, block[:start], layout):
            break  # a level, as of a firm called Total
        is_bare = not row[0] and above[0] and not any(map(is_words, row))
        if not (is_labelled or is_bare) or len(row) != len(layout.names):
            break
        lacks_text = any(is_words(a) and not cell for a, cell in zip(above, row, strict=False))
        is_certain = is_labelled and (lacks_text or not any(map(is_value, row)))
        summaries.append(Summary(start, row, label if is_labelled else "", is_certain))
    return Footer(end, note, summaries)


def total_on_top(layout: Layout) -> str | None:
    """The first row's label, if it is that of a total and no other row has it."""
    first, *rest = (next(filter(None, row), "") for row in layout.sample or [[]])
    return first if _TOTAL.fullmatch(first) and first not in rest else None


def _without_blanks(block: bytes, end: int, layout: Layout) -> int:
    """The end of the last line before `end` that holds anything."""
    blank, reach = blank_bytes(layout.separator), 256
    while not (filled := len(block[max(end - reach, 0) : end].rstrip(blank))) and reach < end:
        reach *= 16
    return block.index(b"\n", max(end - reach, 0) + filled) + 1 if filled else 0


def _last_row(block: bytes, end: int, layout: Layout) -> tuple[int, Row]:
    first = block.rfind(b"\n", 0, end - 1) + 1
    for _ in range(_MOST_LINES_IN_A_FIELD):
        if block.count(b'"', first, end) % 2 == 0 or not first:
            break
        first = block.rfind(b"\n", 0, first - 1) + 1
    # A lone quote may close a field of several lines, or just be text.
    *_, last = records(block[first:end], layout.separator)
    start = first + last.start()
    return start, fields(block[start:end], layout.separator)


def _is_a_cell(text: str, block: bytes, layout: Layout) -> bool:
    edges = re.escape(layout.separator) + rb'\r\n"'
    cell = rb"(?<![^%b]) *%b *[%b]" % (edges, re.escape(text.encode()), edges)
    return text.encode() in block and bool(re.search(cell, block))


def _is_note(row: Row, layout: Layout, is_apart: bool) -> bool:
    """A row that was cut short, or has a stray word, is none: it must raise."""
    filled, width = [cell for cell in row if cell], len(layout.names)
    if not filled or not is_words(filled[0]):
        return False
    is_labelled, is_prose = bool(_LABELLED.match(row[0])), bool(_PROSE.search(row[0]))
    is_below_values = 2 * sum(is_words(cells[0]) for cells in layout.sample) < len(layout.sample)
    if len(row) != width:
        is_like_a_row = not is_below_values and any(map(is_value, filled))
        return is_labelled or is_apart or (not is_like_a_row and (is_prose or len(filled) == 1))
    if len(filled) == 1 < width and row[0]:
        return is_labelled or is_apart or (is_prose and is_below_values)
    # A note with separators in it may happen to have as many fields as the table.
    has_few_values = not any(map(is_value, filled[2:]))
    return is_labelled and has_few_values and (is_apart or (is_below_values and width != 2))
