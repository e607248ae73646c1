"""A journal's table as Markdown, LaTeX and HTML. In each, every cell stays text."""

import re
from dataclasses import replace

from ivframe.report.page import Block, Grid, escaped, printable

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
}
_FIGURE = re.compile(r"(-?[0-9][0-9.e+-]*)(\**)")


def with_hanging_marks(grid: Grid) -> Grid:
    """Stars and closing brackets padded to one width, so that the last digits line up."""

    def padded(cell: str) -> str:
        return cell + " " * (3 - len(cell) + len(cell.rstrip("*)]")))

    blocks = [Block([[label, *map(padded, rest)] for label, *rest in b.rows]) for b in grid.blocks]
    return replace(grid, blocks=blocks)


def as_markdown(grid: Grid, note: str) -> str:
    def text(cell: str) -> str:
        plain = re.sub(r"([\\`*_\[\]|$~])", r"\\\1", printable(cell))
        return plain.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")

    header, *rows = (
        f"| {' | '.join(map(text, row))} |"
        for row in [grid.header, *(row for block in grid.blocks for row in block.rows)]
    )
    return "\n".join([header, "|:--|" + ":-:|" * (len(grid.header) - 1), *rows, "", text(note), ""])


def as_latex(grid: Grid, note: str) -> str:
    def text(cell: str) -> str:
        return "".join(_LATEX.get(character, character) for character in printable(cell))

    def figure(cell: str) -> str:
        if not (found := _FIGURE.fullmatch(cell)):
            return text(cell)
        stars = f"\\rlap{{$^{{{found[2]}}}$}}" if found[2] else ""
        return re.sub("^-", "$-$", found[1]) + stars

    width = len(grid.header)
    lines = [f"\\begin{{tabular}}{{l{'c' * (width - 1)}}}", r"\toprule"]
    lines.append(" & ".join(map(text, grid.header)) + r" \\")
    for block in grid.blocks:
        lines.append(r"\midrule")
        lines += [
            " & ".join([text(label), *map(figure, rest)]) + r" \\" for label, *rest in block.rows
        ]
    footer = f"\\multicolumn{{{width}}}{{l}}{{\\footnotesize {text(note)}}} \\\\"
    return "\n".join([*lines, r"\bottomrule", footer, r"\end{tabular}", ""])


def as_html(grid: Grid, note: str) -> str:
    def row(cells: list[str], tag: str) -> str:
        styles = ["left", *["center"] * (len(cells) - 1)]
        parts = (
            f'<{tag} style="text-align:{style};padding:0.1em 0.9em">{cell}</{tag}>'
            for cell, style in zip(cells, styles, strict=True)
        )
        return f'<tr style="background:none">{"".join(parts)}</tr>'

    def figure(cell: str) -> str:
        found = _FIGURE.fullmatch(cell)
        hanging = '<sup style="display:inline-block;width:0">'
        return f"{found[1]}{hanging}{found[2]}</sup>" if found and found[2] else escaped(cell)

    rule = 'style="border-bottom:1px solid #888"'
    bodies = (
        f"<tbody {rule}>"
        + "".join(row([escaped(label), *map(figure, rest)], "td") for label, *rest in block.rows)
        + "</tbody>"
        for block in grid.blocks
    )
    return (
        '<table class="tex2jax_ignore mathjax_ignore" style="border-collapse:collapse;'
        'border-top:2px solid #888;font-variant-numeric:tabular-nums">'
        f"<thead {rule}>{row(list(map(escaped, grid.header)), 'th')}</thead>{''.join(bodies)}"
        f'<tfoot><tr><td colspan="{len(grid.header)}" style="text-align:left;font-size:0.85em">'
        f"{escaped(note)}</td></tr></tfoot></table>"
    )
