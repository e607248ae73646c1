"""A page of results, described once and set as plain text or as HTML."""

import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from itertools import islice

import polars as pl

_LEAST_WIDTH = 78
_GAP = "  "
_RULE = "border-bottom:1px solid #888"


@dataclass(frozen=True)
class Block:
    """Rows of a table, under a title of their own if they have one."""

    rows: Sequence[Sequence[str]]
    title: str = ""


@dataclass(frozen=True)
class Grid:
    """A table. Its first `text_columns` are set flush left, and the rest as numbers."""

    header: Sequence[str]
    blocks: Sequence[Block]
    text_columns: int = 1


@dataclass(frozen=True)
class Page:
    title: str
    grids: Sequence[Grid]
    facts: Sequence[tuple[str, str]] = ()
    figures: Sequence[tuple[str, str]] = ()
    footer: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()
    listings: Sequence[tuple[str, str]] = ()


class Report(str):
    """Text that prints as it is, shows as HTML in a notebook, and has its numbers in `tidy()`."""

    _page: Page
    _frame: pl.DataFrame

    def tidy(self) -> pl.DataFrame:
        """The table's numbers."""
        return self._frame.clone()

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return _as_html(self._page)


def report(page: Page, frame: pl.DataFrame) -> Report:
    made = Report(_as_text(page))
    made._page, made._frame = page, frame
    return made


def printable(text: str) -> str:
    """Control characters spelled out, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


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


def _as_text(page: Page) -> str:
    width = max(_LEAST_WIDTH, *(_width(_grid_lines(grid, 0)[0]) for grid in page.grids))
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


def _as_html(page: Page) -> str:
    def cell(tag: str, text: str, is_text: bool) -> str:
        style = f"text-align:{'left' if is_text else 'right'};padding:0.15em 0.7em"
        return f'<{tag} style="{style}">{escaped(text)}</{tag}>'

    def row(cells: Sequence[str], grid: Grid, tag: str = "td") -> str:
        return (
            f"<tr>{''.join(cell(tag, c, i < grid.text_columns) for i, c in enumerate(cells))}</tr>"
        )

    def block(block: Block, grid: Grid) -> str:
        span = f'colspan="{len(grid.header)}" style="text-align:left;padding:0.3em 0.2em"'
        title = f"<tr><th {span}>{escaped(block.title)}</th></tr>" if block.title else ""
        return f'<tbody style="{_RULE}">{title}{"".join(row(r, grid) for r in block.rows)}</tbody>'

    def table(grid: Grid) -> str:
        return (
            '<table style="border-collapse:collapse;border-top:1px solid #888;margin:0.4em 0;'
            f'width:100%"><thead style="{_RULE}">{row(grid.header, grid, "th")}</thead>'
            f"{''.join(block(each, grid) for each in grid.blocks)}</table>"
        )

    def pairs(items: Sequence[tuple[str, str]], is_text: bool) -> str:
        body = "".join(f"<tr>{cell('th', a, True)}{cell('td', b, is_text)}</tr>" for a, b in items)
        return (
            f'<table style="margin:0.4em 0;border-collapse:collapse">{body}</table>'
            if items
            else ""
        )

    half = (len(page.figures) + 1) // 2
    parts = [
        f'<div style="font-weight:bold;font-size:1.1em;{_RULE}">{escaped(page.title)}</div>',
        pairs(page.facts, True),
        '<div style="display:flex;gap:2em;align-items:flex-start">',
        pairs(page.figures[:half], False) + pairs(page.figures[half:], False),
        "</div>",
        *map(table, page.grids),
        pairs(page.footer, True),
        *(f'<div style="margin:0.3em 0.7em">Note: {escaped(note)}</div>' for note in page.notes),
        *(
            f"<details><summary>{escaped(title)}</summary><pre>{escape(listing)}</pre></details>"
            for title, listing in page.listings
        ),
    ]
    style = "display:inline-block;max-width:56em;font-variant-numeric:tabular-nums"
    # The classes keep a notebook from reading dollar signs in names as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore" style="{style}">{"".join(parts)}</div>'


def escaped(text: str) -> str:
    return escape(printable(text))
