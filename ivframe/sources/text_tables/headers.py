"""Finds the header among a table's first rows, and the rows under it that are not yet data."""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise, takewhile
from typing import NamedTuple

from ivframe.sources.text_tables.marks import MARKS
from ivframe.sources.text_tables.spellings import is_date, is_value, is_words

_COMMENT = re.compile(r"#|//")
_YEAR = re.compile(r"(1[789]|2[01])\d\d")
_BRACKETED = re.compile(r"[(\[].*[)\]]|-+|=+|")
_UNIT = re.compile(
    r"[(\[]\D.*[)\]]|\D*[%‰$€£¥°]\D*|.*= ?100|10+ [a-zA-Z].*|USD|EUR|GBP|JPY|CHF|CNY|[kmc]?[gml]"
    r"|(?i:(in )?(per ?cent|index|years|persons|dollars|euros?|(thousand|million|billion)s?)\b.*)"
)
_FRACTION = re.compile(r"\d([.,]\d|e-)")
_SCALE = re.compile(r"10*|'?000s?")
_DATA_LIKE = re.compile(r"(?i)[-+<>]?\.?\d.*|true|false|\.[a-z]")
_CODE_LABEL = re.compile(r"(?i)transform(ation)?s?( codes?)?|t-?codes?|units")
# These could well be a name among names, but not among numbers or dates.
_LOOSE_CODE_LABEL = re.compile(r"(?i)codes?|factors?|unit|scale|multiplier|decimals|frequency")
_MOST_ROWS_UNDER = 3

TextRow = list[str]


class UnderHeader(NamedTuple):
    """The rows under a header: how many are no data, and the next if it may be none either."""

    height: int
    doubtful: TextRow | None


def is_comment(row: TextRow) -> bool:
    return bool(_COMMENT.match(row[0])) and row[0] not in MARKS


def header_below_comments(rows: Sequence[TextRow]) -> int | None:
    """The header's place, if comments open the file and it is none of them."""
    skipped = len(list(takewhile(lambda row: is_comment(row) or not any(row), rows)))
    rest = rows[skipped:]
    if not rest or not any(map(any, rows[:skipped])):
        return None
    width = usual_width(rest)
    number, typed = find_header(rest, width), _typed_columns(rest, width)
    row = rest[number]
    if not typed or len(row) != width:
        return skipped + number if typed else None
    is_data = 2 * sum(not is_words(row[i]) for i in typed) > len(typed)
    is_header = _are_years(row, rest[number + 1 :], typed) or not (
        is_data or _are_units(row, typed)
    )
    return skipped + number if is_header else None


def usual_width(rows: Sequence[TextRow]) -> int:
    """Titles and notes may outnumber a short table's rows, but hold fewer of its values."""
    votes: dict[int, int] = {}
    for row in filter(any, rows):
        votes[len(row)] = votes.get(len(row), 0) + (10 if any(map(is_value, row)) else 1)
    return max(votes, key=votes.__getitem__, default=1)


def find_header(rows: Sequence[TextRow], width: int) -> int:
    """The row with the most names above the first row of values."""
    table = [row for row in rows if len(row) == width and any(row)]
    typed, used = _typed_columns(rows, width), sum(map(any, zip(*table, strict=True)))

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
            below = next(filter(any, rows[number + 1 :]), row)
            are_years = _are_years(row, rows[number + 1 :], typed)
            if best is not None:
                is_title = is_apart or not _names_each(rows[best], typed)
                return number if are_years and is_title else best
            # With nothing above, it is a header of years, or else a title such as "Wages, 2024".
            is_title = len(below) == width and all(is_words(c) and c not in MARKS for c in below)
            if is_title and not (are_years and not _names_each(below, typed)):
                continue
            return number
        if not typed and len(row) == width:
            return number
        named: TextRow = [] if best is None else rows[best]
        if len(named) == width and _names_each(named, typed) and _are_units(row, typed):
            continue
        names = len({cell for cell in row if is_words(cell)})
        names += width * (abs(len(row) - width) <= 1)
        if names > most or (names == most and is_apart):
            best, most, is_apart = number, names, False
    return next((i for i, row in enumerate(rows) if any(row)), 0) if best is None else best


def under_header(rows: Sequence[TextRow], width: int, missing: Collection[str]) -> UnderHeader:
    """`rows` are those below the header, and `missing` the user's marks."""
    height = 0
    filled = [(number, row) for number, row in enumerate(rows) if any(row)]
    table = [row for _, row in filled if len(row) == width]
    # A short table's own rows must not be outvoted by those that describe it.
    typed = _typed_columns(table[min(_MOST_ROWS_UNDER, len(table) // 2) :], width)
    for seen, (number, row) in enumerate(filled[:_MOST_ROWS_UNDER], 1):
        below = [other for _, other in filled[seen:] if len(other) == width]
        if len(row) != width or (is_comment(row) and width > 1 and not any(row[1:])):
            if not (is_comment(row) and below and not any(map(is_comment, below))):
                break
        elif width == 1 or not _describes(row, below, typed, missing):
            is_doubtful = width > 1 and _may_describe(row, below, typed, missing)
            return UnderHeader(height, row if is_doubtful else None)
        height = number + 1
    return UnderHeader(height, None)


def has_only_a_colon_against_it(row: TextRow) -> bool:
    """Whether a row that is left out for its label, as in `Base:,5,2`, might yet be data."""
    label = row[0].removesuffix(":")
    is_known = _CODE_LABEL.fullmatch(label) or _LOOSE_CODE_LABEL.fullmatch(label)
    return label != row[0] and not is_known and any(map(is_value, row))


def shape(row: TextRow) -> tuple[bool, ...]:
    """Alike for rows of data, and other for a row that describes the columns."""
    is_labelled = row[0].endswith(":") or bool(_CODE_LABEL.fullmatch(row[0]))
    return (is_labelled, is_comment(row), *map(is_value, row))


def _typed_columns(rows: Sequence[TextRow], width: int) -> list[int]:
    """Those that mostly hold numbers or dates."""
    table = [row for row in rows if len(row) == width]
    columns = ([c for c in column if c and c not in MARKS] for column in zip(*table, strict=True))
    return [i for i, cells in enumerate(columns) if 2 * sum(map(is_value, cells)) >= len(cells) > 0]


def _names_each(row: TextRow, typed: Sequence[int]) -> bool:
    """Whether it could be the header, with a name of its own for each column of values."""
    names = {row[i] for i in typed if i < len(row) and (row[i] or i == 0)}
    return len(names) == len(typed) and not _are_units(row, typed)


def _are_units(row: TextRow, typed: Sequence[int]) -> bool:
    # One letter, such as g or m, is as likely a name.
    cells = (row[i] for i in typed if i < len(row) and not (len(row[i]) == 1 and row[i].isalpha()))
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(typed)


def _are_years(row: TextRow, below: Sequence[TextRow], typed: Sequence[int]) -> bool:
    """Years or dates in order, over columns that hold other things."""
    places = [i for i in typed if is_value(row[i])]
    times = [row[i] for i in places]
    are_years = all(map(_YEAR.fullmatch, times)) and all(a != b for a, b in pairwise(times))
    if len(times) < 2 or not (are_years or all(map(is_date, times))):
        return False
    cells = [other[i] for other in below if len(other) == len(row) for i in places if other[i]]
    return 2 * sum(bool(_YEAR.fullmatch(cell)) or is_date(cell) for cell in cells) < len(cells)


def _words_in(row: TextRow, typed: Sequence[int], missing: Collection[str]) -> list[str]:
    """The cells that no column of values could hold."""
    cells = (row[i] for i in typed if is_words(row[i]) and row[i] not in (*MARKS, *missing))
    return [cell for cell in cells if _UNIT.fullmatch(cell) or not _DATA_LIKE.fullmatch(cell)]


def _describes(
    row: TextRow, below: Sequence[TextRow], typed: Sequence[int], missing: Collection[str]
) -> bool:
    """Whether it holds units, codes or longer names, and so cannot be data."""
    if all(map(_BRACKETED.fullmatch, row)) and not any(map(is_value, row)):
        return True
    if not below:
        return False
    label = row[0]
    if label.endswith(":") and label not in MARKS:
        return not any(other[0].endswith(":") for other in below[_MOST_ROWS_UNDER - 1 :] or below)
    if 0 in typed and (_CODE_LABEL.fullmatch(label) or _LOOSE_CODE_LABEL.fullmatch(label)):
        return True
    numbering = [str(number) for number in range(1, len(row) + 1)]
    if [cell.strip("()") for cell in row] == numbering and len(row) > 2:
        return row != numbering or any(
            all(is_words(other[i]) or is_date(other[i]) for other in below) for i in range(len(row))
        )
    words = _words_in(row, typed, missing)
    others = [row[i] for i in typed if row[i] not in words and _DATA_LIKE.fullmatch(row[i])]
    texts = [(i, cell) for i, cell in enumerate(row) if cell and i not in typed]
    if any(other[i] == cell for other in below for i, cell in texts):
        return False
    if any(map(_UNIT.fullmatch, words)):
        return len(others) <= len(words) and all(map(_SCALE.fullmatch, others))
    return not others and len(words) > bool(texts)


def _may_describe(
    row: TextRow, below: Sequence[TextRow], typed: Sequence[int], missing: Collection[str]
) -> bool:
    """It has numbers that a model would use, and yet is unlike the rows below it."""
    if len(below) < _MOST_ROWS_UNDER or not any(map(is_value, row)):
        return False
    if _CODE_LABEL.fullmatch(row[0]):
        return all(other[0] != row[0] for other in below)
    words = _words_in(row, typed, missing)
    if all(is_date(other[0]) for other in below) and not is_value(row[0]):
        has_decimals = any(_FRACTION.search(cell) for other in below for cell in other[1:])
        return row[0] in words or (has_decimals and all(re.fullmatch(r"\d?", cell) for cell in row))
    return any(map(_UNIT.fullmatch, words)) or (not row[0] and _are_years(row, below, typed))
