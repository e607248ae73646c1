"""The tables that tests print."""

from collections.abc import Sequence

from ivframe.estimators import Findings, Test
from ivframe.report import cells
from ivframe.report.layout import Block, Grid, Page

_HEADER = ["Test", "Statistic", "Distribution", "P-value"]
_TITLES = {"wald": "Wald", "breusch_pagan": "Breusch-Pagan"}


def findings_page(title: str, findings: Sequence[Findings]) -> Page:
    blocks = [
        Block([_row(name, test) for name, test in each.tests.items()], f"H0: {each.null}")
        for each in findings
    ]
    notes = dict.fromkeys(note for each in findings for note in each.notes)
    return Page(title, [Grid(_HEADER, blocks)], notes=list(notes))


def _row(name: str, test: Test | None) -> list[str]:
    if test is None:
        return [_TITLES[name], "", "", ""]
    figures = cells.fixed(test.statistic, 4), cells.distribution(test), cells.fixed(test.p_value, 4)
    return [_TITLES[name], *figures]
