"""A page as plain text, in columns that line up."""

import textwrap
import unicodedata
from collections.abc import Sequence
from itertools import islice

from ivframe.report.page import Grid, Page, printable

_LEAST_WIDTH = 78
_GAP = "  "


def as_text(page: Page) -> str:
    width = max([_LEAST_WIDTH, *(_width(_grid_lines(grid, 0)[0]) for grid in page.grids)])
    rule = "-" * width
    lines = [printable(page.title), "=" * width, *_labelled(page.facts, width)]
    if page.figures:
        lines += ["", *_side_by_side(page.figures, width)]
    lines += [rule] if page.facts or page.figures else []
    for grid in page.grids:
        rows = iter(_grid_lines(grid, width))
        lines += [next(rows), rule]
        for block in grid.blocks:
            lines += [*_wrapped(block.title, width, ""), *islice(rows, len(block.rows)), rule]
    lines += _labelled(page.footer, width)
    lines += [line for note in page.notes for line in _wrapped(note, width, "Note: ")]
    for title, listing in page.listings:
        lines += [
            "",
            printable(title),
            *(f"    {printable(line)}" for line in listing.split("\n")),
        ]
    return "\n".join(lines)


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))


def _aligned(rows: Sequence[Sequence[str]], text_columns: int, least_width: int = 0) -> list[str]:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    spare = max(0, least_width - sum(widths) - len(_GAP) * (len(widths) - 1))
    numeric = range(text_columns, len(widths))
    for position, column in enumerate(numeric):
        widths[column] += (spare + position) // len(numeric)

    def padded(column: int, cell: str) -> str:
        padding = " " * (widths[column] - _width(cell))
        return cell + padding if column < text_columns else padding + cell

    return [_GAP.join(padded(*cell) for cell in enumerate(row)).rstrip() for row in cells]


def _labelled(pairs: Sequence[tuple[str, str]], width: int) -> list[str]:
    indent = max((len(label) for label, _ in pairs), default=0) + len(_GAP)
    return [line for label, text in pairs for line in _wrapped(text, width, label.ljust(indent))]


def _wrapped(text: str, width: int, lead: str) -> list[str]:
    return textwrap.wrap(
        printable(text),
        width,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _side_by_side(figures: Sequence[tuple[str, str]], width: int) -> list[str]:
    half, gutter = (len(figures) + 1) // 2, 6
    left, right = (
        _aligned(part, 1, (width - gutter) // 2) for part in (figures[:half], figures[half:])
    )
    right += [""] * (len(left) - len(right))
    return [f"{a}{' ' * gutter}{b}".rstrip() for a, b in zip(left, right, strict=True)]


def _grid_lines(grid: Grid, width: int) -> list[str]:
    """The header, then every row of every block, in columns that line up."""
    indent = _GAP if any(block.title for block in grid.blocks) else ""
    rows = [[indent + row[0], *row[1:]] for block in grid.blocks for row in block.rows]
    return _aligned([grid.header, *rows], grid.text_columns, width)
