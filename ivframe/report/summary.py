"""The table that a linear fit prints."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from ivframe.estimators import Estimate, Test
from ivframe.report.layout import Page, Report, report

_MOST_NAMES = 30


@dataclass(frozen=True)
class Heading:
    """What was fitted, in words."""

    estimator: str
    dependent: str
    covariance: str
    weight_matrix: str | None
    weights: str | None
    j_name: str
    notes: Sequence[str]


def linear_summary(
    heading: Heading, estimate: Estimate, tidy: pl.DataFrame, level: float
) -> Report:
    facts = {
        "Dependent variable": heading.dependent,
        "Standard errors": heading.covariance + (", small-sample" if estimate.small else ""),
        "Weight matrix": heading.weight_matrix,
        "Weights": heading.weights,
    }
    letter = "t" if estimate.small else "z"
    rows = [
        [term, _number(b), _number(se), _fixed(z, 2), _fixed(p, 3), _number(low), _number(high)]
        for term, b, se, z, p, low, high in tidy.iter_rows()
    ]
    k1 = estimate.n_exogenous
    footer = {
        "Endogenous": _names(list(estimate.coefficients)[k1:]),
        "Excluded instruments": _names(estimate.instruments[k1:]),
        heading.j_name: estimate.j and f"{_distribution(estimate.j)} = {_result(estimate.j)}",
    }
    page = Page(
        title=heading.estimator,
        facts=[(label, text) for label, text in facts.items() if text],
        figures=_figures(estimate),
        header=[
            "",
            "Estimate",
            "Std. error",
            letter,
            f"P>|{letter}|",
            f"[{100 * level:g}% conf.",
            "interval]",
        ],
        rows=rows,
        footer=[(label, text) for label, text in footer.items() if text],
        notes=heading.notes,
    )
    return report(page, tidy)


def _figures(estimate: Estimate) -> list[tuple[str, str]]:
    wald = estimate.wald
    figures = {
        "Observations": f"{estimate.nobs:,}",
        "Rows dropped": estimate.n_dropped and f"{estimate.n_dropped:,}",
        "Clusters": " and ".join(f"{count:,}" for count in estimate.cluster_counts),
        "Kappa": estimate.kappa is not None and f"{estimate.kappa:.8g}",
        "Iterations": estimate.steps and str(len(estimate.steps)),
        "Root MSE": f"{estimate.rmse:.5g}",
        "R-squared": _fixed(estimate.r2, 4),
        "Adj. R-squared": _fixed(estimate.adj_r2, 4),
    }
    if wald:
        name = _distribution(wald)
        figures[name if wald.df_denom else f"Wald {name}"] = _fixed(wald.statistic, 2)
        figures[f"Prob > {name.partition('(')[0]}"] = _fixed(wald.p_value, 4)
    return [(label, text) for label, text in figures.items() if isinstance(text, str) and text]


def _distribution(test: Test) -> str:
    return f"chi2({test.df})" if test.df_denom is None else f"F({test.df}, {test.df_denom})"


def _result(test: Test) -> str:
    return f"{_fixed(test.statistic, 3)}, p = {_fixed(test.p_value, 4)}"


def _names(names: list[str]) -> str:
    rest = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + rest


def _number(value: float) -> str:
    """Seven digits where a column has room for them, and never fewer than four."""
    if value and not 1e-4 <= abs(value) < 1e8:
        return f"{value:.3e}"
    return f"{value:.{max(0, 7 - len(str(int(abs(value)))) + (abs(value) < 1))}f}"


def _fixed(value: float | None, decimals: int) -> str:
    if value is None:
        return ""
    return f"{value:.{decimals}f}" if abs(value) < 1e7 else f"{value:.2e}"
