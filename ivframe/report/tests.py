"""The tables that tests print."""

from collections.abc import Mapping, Sequence

import numpy as np

from ivframe.estimators import Findings, TabulatedTest, Test
from ivframe.report import cells
from ivframe.report.page import Block, Grid, Page

_TITLES = {
    "wald": "Wald",
    "lr": "Likelihood ratio",
    "breusch_pagan": "Breusch-Pagan",
    "hausman": "Hausman",
    "durbin": "Durbin",
    "wu_hausman": "Wu-Hausman",
    "score": "Robust score",
    "regression": "Robust regression",
    "c": "C (difference in J)",
    "sargan": "Sargan",
    "basmann": "Basmann",
    "basmann_f": "Basmann F",
    "hansen_j": "Hansen's J",
    "anderson_rubin": "Anderson-Rubin",
    "kleibergen": "Kleibergen's K",
    "clr": "Conditional LR",
    "overall": "Overall",
    "endogeneity": "Endogeneity",
    "overid": "Overidentification",
    "heteroskedasticity": "Heteroskedasticity",
    "normality": "Normality",
    "f": "F",
    "sw_f": "Sanderson-Windmeijer F",
    "kp_lm": "Kleibergen-Paap LM",
    "kp_f": "Kleibergen-Paap F",
    "min_eigenvalue": "Minimum eigenvalue",
    "effective_f": "Effective F",
    **{
        f"{kind}_{name}": f"{summary} {title}"
        for kind, summary in {"sup": "Supremum", "ave": "Average", "exp": "Exponential"}.items()
        for name, title in {"wald": "Wald", "lr": "LR"}.items()
    },
}


def findings_grid(findings: Sequence[Findings]) -> Grid:
    blocks = [
        Block([_row(name, test) for name, test in each.tests.items()], f"H0: {each.null}")
        for each in findings
        if each.tests
    ]
    return Grid(["Test", "Statistic", "Distribution", "P-value"], blocks)


def findings_page(
    title: str,
    findings: Sequence[Findings],
    footer: Sequence[tuple[str, str]] = (),
    notes: Sequence[str] = (),
) -> Page:
    remarks = dict.fromkeys([*(note for each in findings for note in each.remarks), *notes])
    return Page(title, [findings_grid(findings)], footer=footer, notes=list(remarks))


def sets_in_words(
    sets: Mapping[str, Sequence[tuple[float, float]]], level: float
) -> list[tuple[str, str]]:
    def interval(low: float, high: float) -> str:
        start = "(-inf" if np.isinf(low) else f"[{cells.number(low)}"
        return f"{start}, {'inf)' if np.isinf(high) else f'{cells.number(high)}]'}"

    return [
        (
            f"{100 * level:g}% set, {_TITLES[name]}",
            " and ".join(interval(*x) for x in found) or "empty",
        )
        for name, found in sets.items()
    ]


def title_of(name: str) -> str:
    kind, _, term = name.partition("[")
    return _TITLES[kind] + (f", {term[:-1]}" if term else "")


def _row(name: str, test: Test | float | None) -> list[str]:
    title = title_of(name)
    if not isinstance(test, Test):
        return [title, cells.fixed(test, 4), "", ""]
    law = "nonstandard" if isinstance(test, TabulatedTest) else cells.distribution(test)
    return [title, cells.fixed(test.statistic, 4), law, cells.fixed(test.p_value, 4)]
