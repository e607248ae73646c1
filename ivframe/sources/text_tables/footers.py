"""Tells the notes and totals below a table from its last rows."""

import re
from typing import NamedTuple

from ivframe.sources.text_tables.headers import TextRow
from ivframe.sources.text_tables.layout import FileLayout
from ivframe.sources.text_tables.lines import blank_bytes, fields, records
from ivframe.sources.text_tables.spellings import is_value, is_words
from ivframe.sources.text_tables.summaries import TOTAL, SummaryRow, is_plain, statistic_of

_PROSE = re.compile(r"^[^\w\s]|:|\S+ \S+ \S")
_LABELLED = re.compile(r"#|[^\W\d][^:]*:( |$)")
_MOST_SUMMARIES = 12
_MOST_LINES_IN_A_FIELD = 200


class Footer(NamedTuple):
    """The end of a table's rows: `end`, or before one of the `summaries`, which run downwards."""

    end: int
    note: str | None
    summaries: list[SummaryRow]


def find_footer(block: bytes, layout: FileLayout) -> Footer:
    end, note = without_notes(block, len(block), layout)
    summaries, below = list[SummaryRow](), end
    while below and len(summaries) < _MOST_SUMMARIES:
        start, row = _last_row(block, below, layout)
        below = _without_blanks(block, start, layout)
        above = _last_row(block, below, layout)[1] if below else row
        label = next(filter(None, row), "")
        is_labelled = statistic_of(label) is not None
        if is_labelled and _is_a_cell(label, block[:start], layout):
            break  # a level, as of a firm called Total
        is_bare = not row[0] and above[0] and not any(map(is_words, row))
        if not (is_labelled or is_bare) or len(row) != len(layout.names):
            break
        is_certain = is_labelled and _cannot_be_data(row, above, layout, is_apart=below < start)
        summaries.insert(0, SummaryRow(start, row, label if is_labelled else "", is_certain))
    return Footer(end, note, summaries)


def without_notes(block: bytes, end: int, layout: FileLayout) -> tuple[int, str | None]:
    """Where the rows end, once the notes just above `end` are gone, and the first of those."""
    end, note = _without_blanks(block, end, layout), None
    while end:
        start, row = _last_row(block, end, layout)
        rest = _without_blanks(block, start, layout)
        if not _is_note(row, layout, is_apart=rest < start):
            break
        end, note = rest, next(filter(None, row))
    return end, note


def _cannot_be_data(row: TextRow, above: TextRow, layout: FileLayout, *, is_apart: bool) -> bool:
    position, label = next((i, cell) for i, cell in enumerate(row) if cell)
    column = [cells[position] for cells in layout.sample if not statistic_of(cells[position])]
    values = sum(map(is_value, column))
    if values > 1 and not any(map(is_words, column[: values + 1])) and len(label) > 2:
        return True
    lacks_text = any(is_words(a) and not cell for a, cell in zip(above, row, strict=False))
    return is_plain(label) and (is_apart or lacks_text or not any(map(is_value, row)))


def total_on_top(layout: FileLayout) -> str | None:
    """The first row's label, if it is that of a total and no other row has it."""
    first, *rest = (next(filter(None, row), "") for row in layout.sample or [[]])
    return first if TOTAL.fullmatch(first) and first not in rest else None


def _without_blanks(block: bytes, end: int, layout: FileLayout) -> int:
    """The end of the last line before `end` that holds anything."""
    blank, reach = blank_bytes(layout.separator), 256
    while not (filled := len(block[max(end - reach, 0) : end].rstrip(blank))) and reach < end:
        reach *= 16
    return block.index(b"\n", max(end - reach, 0) + filled) + 1 if filled else 0


def _last_row(block: bytes, end: int, layout: FileLayout) -> tuple[int, TextRow]:
    first = block.rfind(b"\n", 0, end - 1) + 1
    for _ in range(_MOST_LINES_IN_A_FIELD):
        if block.count(b'"', first, end) % 2 == 0 or not first:
            break
        first = block.rfind(b"\n", 0, first - 1) + 1
    # A lone quote may close a field of several lines, or just be text.
    *_, last = records(block[first:end], layout.separator)
    start = first + last.start()
    return start, fields(block[start:end], layout.separator)


def _is_a_cell(text: str, block: bytes, layout: FileLayout) -> bool:
    edges = re.escape(layout.separator) + rb'\r\n"'
    cell = rb"(?<![^%b]) *%b *[%b]" % (edges, re.escape(text.encode()), edges)
    return text.encode() in block and bool(re.search(cell, block))


def _is_note(row: TextRow, layout: FileLayout, is_apart: bool) -> bool:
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
