"""The tables that fits print."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from ivframe.engine import Request
from ivframe.errors import counted
from ivframe.estimators import Coefficients, Estimate, Statistics, SystemEstimate
from ivframe.report import cells
from ivframe.report.page import Block, Grid, Page
from ivframe.report.printout import Report, report


@dataclass(frozen=True)
class Heading:
    """What was fitted, as the top of its table says.

    `covariance` and `weight_matrix` are the covariances' own descriptions. `is_model_based` if the
    errors rest on the model's variance: unadjusted ones, and those from a likelihood's information.
    """

    estimator: str
    dependent: str | None
    covariance: str
    weights: str | None
    notes: Sequence[str]
    weight_matrix: str | None = None
    j_name: str = "Hansen's J"
    is_model_based: bool = False
    is_sandwich: bool = False
    is_centred: bool = False
    has_dfk: bool = False
    covariance_title: str | None = None

    @property
    def standard_errors(self) -> str:
        return self.covariance + ", sandwich" * self.is_sandwich + ", dfk" * self.has_dfk


def weights_in_words(request: Request) -> str | None:
    return request.weights and f"{request.weights} ({request.weight_type})"


def linear_summary(
    heading: Heading, estimate: Estimate, tidy: pl.DataFrame, level: float
) -> Report:
    coefficients, j, k1 = estimate.coefficients, estimate.statistics.j, estimate.n_exogenous
    absorbed = estimate.statistics.absorption
    levels = absorbed.levels if absorbed else {}
    footer = {
        "Absorbed": cells.names([f"{name} ({counted(n, 'level')})" for name, n in levels.items()]),
        "Endogenous": cells.names(list(coefficients.names.positions)[k1:]),
        "Excluded instruments": cells.names(estimate.instruments[k1:]),
        heading.j_name: j and cells.result(j),
    }
    grids = [coefficient_grid(tidy, coefficients.df, level)] if tidy.height else []
    page = fit_page(heading, coefficients, _figures(estimate.statistics), grids, footer)
    return report(page, tidy)


def system_summary(
    heading: Heading, estimate: SystemEstimate, tidy: pl.DataFrame, level: float
) -> Report:
    equations, coefficients = estimate.equations, estimate.coefficients
    first, counts = next(iter(equations.values())), [each.nobs for each in equations.values()]
    sizes = {"Observations": f"{first.nobs:,}"}
    if min(counts) < max(counts):
        sizes = {
            "Min obs per equation": f"{min(counts):,}",
            "Max obs per equation": f"{max(counts):,}",
        }
    figures = {**sizes, "Equations": f"{len(equations):,}", **_course(first)}
    wald = "Wald chi2" if coefficients.df is None else "F"
    overview = Grid(
        ["Equation", "Obs", "Dropped", "Root MSE", "R-squared", wald, "df", "P-value"],
        [Block([_overview_row(name, each) for name, each in equations.items()])],
    )
    footer = {
        "Endogenous": cells.names(estimate.endogenous),
        "Instruments": cells.names(estimate.instruments),
        "Constraints": cells.names(estimate.constraints, "; "),
    }
    grids = [overview, coefficient_grid(tidy, coefficients.df, level)]
    return report(fit_page(heading, coefficients, figures, grids, footer), tidy)


def _overview_row(name: str, statistics: Statistics) -> list[str]:
    wald = statistics.wald
    test = (
        [cells.fixed(wald.statistic, 2), str(wald.df), cells.fixed(wald.p_value, 4)] if wald else []
    )
    return [
        name,
        f"{statistics.nobs:,}",
        f"{statistics.n_dropped:,}",
        f"{statistics.rmse:.5g}",
        cells.fixed(statistics.r2, 4),
        *(test or [""] * 3),
    ]


def coefficient_grid(
    tidy: pl.DataFrame, df: int | None, level: float, titles: Mapping[str, str] = {}
) -> Grid:
    """Any equations are blocks, under their names or their `titles`."""
    parts = tidy.partition_by("equation", as_dict=True) if "equation" in tidy else {("",): tidy}
    blocks = [Block(cells.coefficient_rows(rows), titles.get(n, n)) for (n,), rows in parts.items()]
    return Grid(cells.coefficient_header(df, level), blocks)


def fit_page(
    heading: Heading,
    coefficients: Coefficients,
    figures: Mapping[str, object],
    grids: Sequence[Grid],
    footer: Mapping[str, object],
) -> Page:
    """The `figures` and the `footer` lose the entries that have no text."""
    is_small = coefficients.df and not coefficients.is_survey
    facts = {
        "Dependent variable": heading.dependent,
        "Standard errors": heading.standard_errors + (", small-sample" if is_small else ""),
        "Weight matrix": heading.weight_matrix
        and heading.weight_matrix + ", centred" * heading.is_centred,
        "Weights": heading.weights,
    }
    shown = cells.given(facts), cells.given(figures), cells.given(footer)
    return Page(heading.estimator, grids, *shown, heading.notes)


def _course(statistics: Statistics) -> dict[str, object]:
    return {
        "Clusters": " and ".join(f"{count:,}" for count in statistics.cluster_counts),
        "Kappa": statistics.kappa is not None and f"{statistics.kappa:.8g}",
        "Iterations": statistics.steps and str(len(statistics.steps)),
    }


def _figures(statistics: Statistics) -> dict[str, object]:
    absorbed = statistics.absorption
    figures = {
        "Observations": f"{statistics.nobs:,}",
        "Rows dropped": statistics.n_dropped and f"{statistics.n_dropped:,}",
        "  as singletons": absorbed and absorbed.n_singletons and f"{absorbed.n_singletons:,}",
        "Independent effects": absorbed and f"{absorbed.rank:,}",
        **_course(statistics),
        "Root MSE": f"{statistics.rmse:.5g}",
        "R-squared": cells.fixed(statistics.r2, 4),
        "Adj. R-squared": cells.fixed(statistics.adj_r2, 4),
        "Within R-squared": absorbed and cells.fixed(absorbed.within_r2, 4),
    }
    if wald := statistics.wald:
        name = cells.distribution(wald)
        figures[name if wald.df_denom else f"Wald {name}"] = cells.fixed(wald.statistic, 2)
        figures["Prob > chi2" if wald.df_denom is None else "Prob > F"] = cells.fixed(
            wald.p_value, 4
        )
    return figures
