"""A journal's table of several fits: coefficients over their errors, statistics, and tests."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from ivframe.errors import OptionError, listing, require_choice
from ivframe.estimators.likelihood.probit import MODEL_BASED
from ivframe.report import cells
from ivframe.report.page import Block, Grid
from ivframe.report.tests import title_of

_STARS = (0.1, 0.05, 0.01)
_TITLES = {
    "nobs": "Observations",
    "n_dropped": "Rows dropped",
    "n_clusters": "Clusters",
    "n_params": "Coefficients",
    "n_instruments": "Instruments",
    "df_resid": "Residual df",
    "r2": "R-squared",
    "adj_r2": "Adj. R-squared",
    "within_r2": "Within R-squared",
    "rmse": "Root MSE",
    "rss": "Residual sum of squares",
    "loglik": "Log likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "hqc": "Hannan-Quinn",
    "wald": "Wald statistic",
    "wald_p_value": "Wald p-value",
    "kappa": "Kappa",
    "converged": "Converged",
    "iterations": "Iterations",
    "j": "J statistic",
    "j_p_value": "J p-value",
}
_SHORT = {MODEL_BASED["opg"]: "OPG", MODEL_BASED["hessian"]: "Hessian"}
_GROUPS = {"first_stage": "First stage", "overid": "Overid."}

_Rows = list[list[str]]


@dataclass(frozen=True)
class FitColumn:
    """One fit, or one equation of a system. `tests` is the `tidy()` of its diagnostics."""

    title: str
    tidy: pl.DataFrame
    glance: Mapping[str, Any]
    covariance: str
    effects: Sequence[str]
    tests: pl.DataFrame | None


@dataclass(frozen=True)
class Style:
    """The options of `compare` but for its terms."""

    statistics: Sequence[str] | None
    diagnostics: bool | Sequence[str]
    stars: bool
    digits: int

    @property
    def note(self) -> str:
        note = f"Standard errors in parentheses{', p-values in brackets' * bool(self.diagnostics)}."
        legend = ", ".join(f"{'*' * (i + 1)} p < {limit}" for i, limit in enumerate(_STARS))
        return f"{note} {legend}." if self.stars else note


def comparison_grid(columns: Sequence[FitColumn], labels: Mapping[str, str], style: Style) -> Grid:
    """`labels` are those of the terms to show."""
    blocks = [
        _coefficients(columns, labels, style),
        _statistics(columns, style),
        _tests(columns, style.diagnostics),
    ]
    return Grid(["", *(each.title for each in columns)], [Block(rows) for rows in blocks if rows])


def _coefficients(columns: Sequence[FitColumn], labels: Mapping[str, str], style: Style) -> _Rows:
    found = [
        each.tidy.select("term", "estimate", "std_error", "p_value").rows_by_key(
            "term", unique=True
        )
        for each in columns
    ]
    rows = []
    for term, label in labels.items():
        least = min((each[term][1] for each in found if term in each and each[term][1]), default=1)
        decimals = max(style.digits, 1 - math.floor(math.log10(least)))
        pairs = [
            _pair(style, decimals, *each[term]) if term in each else ("", "") for each in found
        ]
        rows += [[label, *(top for top, _ in pairs)], ["", *(under for _, under in pairs)]]
    return rows


def _pair(
    style: Style, decimals: int, estimate: float, error: float, p_value: float | None
) -> tuple[str, str]:
    is_ordinary = decimals <= max(style.digits, 8) and abs(estimate) < 1e12
    form = f".{decimals}f" if is_ordinary else f".{style.digits}e"
    stars = sum(p_value < limit for limit in _STARS) if style.stars and p_value is not None else 0
    return f"{estimate:{form}}{'*' * stars}", f"({error:{form}})"


def _statistics(columns: Sequence[FitColumn], style: Style) -> _Rows:
    def shown(value: float | None) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        return f"{value:,}" if isinstance(value, int) else cells.fixed(value, style.digits)

    known, names = dict.fromkeys(n for each in columns for n in each.glance), style.statistics
    if names is None:
        names = [name for name in ("nobs", "r2", "loglik") if name in known]
    for name in names:
        require_choice("statistics", name, known)
    rows = [[_TITLES.get(n, n), *(shown(each.glance.get(n)) for each in columns)] for n in names]
    if any(each.effects for each in columns):
        rows.append(["Absorbed", *(", ".join(each.effects) for each in columns)])
    kinds = [each.covariance for each in columns]
    return [*rows, ["Standard errors", *(_SHORT.get(kind, kind) for kind in kinds)]]


def _tests(columns: Sequence[FitColumn], wanted: bool | Sequence[str]) -> _Rows:
    found = [
        {
            (row.get("group", ""), row["test"]): (row["statistic"], row["p_value"])
            for row in ([] if each.tests is None else each.tests.to_dicts())
        }
        for each in columns
    ]
    keys = sorted(dict.fromkeys(key for each in found for key in each), key=lambda key: key[0])
    if not isinstance(wanted, bool):
        kinds = {key: key[1].partition("[")[0] for key in keys}
        known = dict.fromkeys(kinds.values())
        if unknown := [name for name in wanted if name not in known]:
            raise OptionError(
                f"No fit has the test {unknown[0]!r}. They have {listing(known, 20)}."
            )
        keys = [key for name in wanted for key, kind in kinds.items() if kind == name]
    rows = []
    for group, test in keys:
        pairs = [each.get((group, test), (None, None)) for each in found]
        lead = f"{_GROUPS.get(group, group.capitalize())}: " if group else ""
        rows.append([lead + title_of(test), *(cells.fixed(x, 2) for x, _ in pairs)])
        if any(p is not None for _, p in pairs):
            rows.append(["", *("" if p is None else f"[{p:.3f}]" for _, p in pairs)])
    return rows
