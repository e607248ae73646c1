"""The frames and the page of a first stage."""

import polars as pl

from ivframe.diagnostics.first_stage import Stage, Strength
from ivframe.report import cells
from ivframe.report.page import Block, Grid, Page
from ivframe.report.tests import findings_grid

_STAGES = {
    "term": pl.String,
    **dict.fromkeys(["r2", "adj_r2", "partial_r2", "f"], pl.Float64),
    **dict.fromkeys(["df", "df_denom"], pl.Int64),
    **dict.fromkeys(["p_value", "shea_r2", "shea_adj_r2", "sw_f"], pl.Float64),
}
_CRITERIA = {
    "tsls_bias": "2SLS bias, relative to OLS",
    "tsls_size": "2SLS size of a 5% Wald test",
    "liml_size": "LIML size of a 5% Wald test",
}


def stages_frame(strength: Strength) -> pl.DataFrame:
    def row(name: str, stage: Stage) -> list[object]:
        f = stage.f
        test = [f.statistic, f.df, f.df_denom, f.p_value] if f else [None] * 4
        fit = [name, stage.r2, stage.adj_r2, stage.partial_r2]
        return [*fit, *test, stage.shea_r2, stage.shea_adj_r2, stage.sw_f and stage.sw_f.statistic]

    return pl.DataFrame([row(*each) for each in strength.stages.items()], _STAGES, orient="row")


def overall_frame(strength: Strength) -> pl.DataFrame:
    lm = strength.kp_lm
    values = {
        "min_eigenvalue": strength.min_eigenvalue,
        "kp_lm": lm and lm.statistic,
        "kp_lm_p_value": lm and lm.p_value,
        "kp_f": strength.kp_f,
        "effective_f": strength.effective_f,
    }
    return pl.DataFrame([pl.Series(name, [value], pl.Float64) for name, value in values.items()])


def critical_frame(strength: Strength) -> pl.DataFrame:
    schema = {"criterion": pl.String, "tolerance": pl.Float64, "critical_value": pl.Float64}
    return pl.DataFrame(strength.critical_values, schema, orient="row")


def first_stage_page(strength: Strength, covariance: str) -> Page:
    fits = [
        [
            name,
            *(cells.fixed(x, 4) for x in (s.r2, s.adj_r2, s.partial_r2, s.shea_r2, s.shea_adj_r2)),
        ]
        for name, s in strength.stages.items()
    ]
    grids = [
        Grid(
            ["Regressor", "R2", "Adj. R2", "Partial R2", "Shea R2", "Adj. Shea R2"], [Block(fits)]
        ),
        findings_grid(strength.findings()),
    ]
    values = strength.critical_values
    critical = [
        [
            title,
            *(f"{tolerance:.0%}: {value:.2f}" for kind, tolerance, value in values if kind == name),
        ]
        for name, title in _CRITERIA.items()
    ]
    if values:
        rows = [row for row in critical if len(row) > 1]
        grids.append(Grid(["Stock-Yogo critical values", *[""] * 4], [Block(rows)]))
    return Page("First stage", grids, facts=[("Standard errors", covariance)], notes=strength.notes)
