"""A page as HTML, for a notebook."""

from collections.abc import Sequence
from html import escape

from ivframe.report.page import Block, Grid, Page, escaped

_RULE = "border-bottom:1px solid #888"


def as_html(page: Page) -> str:
    half = (len(page.figures) + 1) // 2
    parts = [
        f'<div style="font-weight:bold;font-size:1.1em;{_RULE}">{escaped(page.title)}</div>',
        _pairs(page.facts, True),
        '<div style="display:flex;gap:2em;align-items:flex-start">',
        _pairs(page.figures[:half], False) + _pairs(page.figures[half:], False),
        "</div>",
        *map(_table, page.grids),
        _pairs(page.footer, True),
        *(f'<div style="margin:0.3em 0.7em">Note: {escaped(note)}</div>' for note in page.notes),
        *(
            f"<details><summary>{escaped(title)}</summary><pre>{escape(listing)}</pre></details>"
            for title, listing in page.listings
        ),
    ]
    style = "display:inline-block;max-width:56em;font-variant-numeric:tabular-nums"
    # The classes keep a notebook from reading dollar signs in names as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore" style="{style}">{"".join(parts)}</div>'


def _cell(tag: str, text: str, is_text: bool) -> str:
    style = f"text-align:{'left' if is_text else 'right'};padding:0.15em 0.7em"
    return f'<{tag} style="{style}">{escaped(text)}</{tag}>'


def _row(cells: Sequence[str], grid: Grid, tag: str = "td") -> str:
    return f"<tr>{''.join(_cell(tag, c, i < grid.text_columns) for i, c in enumerate(cells))}</tr>"


def _block(block: Block, grid: Grid) -> str:
    span = f'colspan="{len(grid.header)}" style="text-align:left;padding:0.3em 0.2em"'
    title = f"<tr><th {span}>{escaped(block.title)}</th></tr>" if block.title else ""
    return f'<tbody style="{_RULE}">{title}{"".join(_row(r, grid) for r in block.rows)}</tbody>'


def _table(grid: Grid) -> str:
    return (
        '<table style="border-collapse:collapse;border-top:1px solid #888;margin:0.4em 0;'
        f'width:100%"><thead style="{_RULE}">{_row(grid.header, grid, "th")}</thead>'
        f"{''.join(_block(each, grid) for each in grid.blocks)}</table>"
    )


def _pairs(items: Sequence[tuple[str, str]], is_text: bool) -> str:
    body = "".join(f"<tr>{_cell('th', a, True)}{_cell('td', b, is_text)}</tr>" for a, b in items)
    return f'<table style="margin:0.4em 0;border-collapse:collapse">{body}</table>' if items else ""
