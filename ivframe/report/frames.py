"""A fit's numbers as polars frames."""

from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.special import chdtrc, chdtri, fdtrc, fdtri, ndtr, ndtri, stdtr, stdtrit

from ivframe.arrays import Floats, Integers
from ivframe.engine.effects.estimated import EstimatedEffect
from ivframe.errors import ArgumentError, OptionError
from ivframe.estimators import Iteration, Statistics, Test


def check_level(level: object) -> None:
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise OptionError(f"level={level!r} is not between 0 and 1. For 95%, give 0.95.")


_GLANCE: dict[str, Any] = {
    **dict.fromkeys(["nobs", "n_dropped", "n_clusters", "n_params", "n_instruments"], pl.Int64),
    "df_resid": pl.Int64,
    **dict.fromkeys(["r2", "adj_r2", "rss", "rmse"], pl.Float64),
    **{"wald": pl.Float64, "wald_df": pl.Int64, "wald_p_value": pl.Float64, "kappa": pl.Float64},
    **{"j": pl.Float64, "j_df": pl.Int64, "j_p_value": pl.Float64},
    **{"converged": pl.Boolean, "iterations": pl.Int64, "within_r2": pl.Float64},
    **dict.fromkeys(["n_levels", "n_absorbed", "n_singletons"], pl.Int64),
}
FULL_NAME = pl.format("[{}]{}", "equation", "term")
ADJUSTMENTS = {"bonferroni": "Bonferroni", "sidak": "Sidak", "scheffe": "Scheffe"}


class Adjustment(NamedTuple):
    """A correction for several comparisons at once, of which `rank` are independent."""

    method: str
    rank: int


def inference_frame(
    estimates: Floats,
    errors: Floats,
    df: int | Integers | None,
    level: float,
    adjustment: Adjustment | None = None,
) -> pl.DataFrame:
    """Tests and intervals from the normal distribution, or from t if `df` is given."""
    check_level(level)
    statistics = estimates / np.where(errors > 0, errors, np.nan)
    p_values = 2 * (ndtr(-np.abs(statistics)) if df is None else stdtr(df, -np.abs(statistics)))
    size, count = 1 - level, max(int(np.isfinite(estimates).sum()), 1)
    method, rank = adjustment or (None, 1)
    if method == "bonferroni":
        p_values, size = np.minimum(count * p_values, 1), size / count
    elif method == "sidak":
        with np.errstate(divide="ignore"):
            p_values, size = -np.expm1(count * np.log1p(-p_values)), 1 - level ** (1 / count)
    critical = -(ndtri(size / 2) if df is None else stdtrit(df, size / 2))
    if method == "scheffe":
        p_values = (
            chdtrc(rank, statistics**2) if df is None else fdtrc(rank, df, statistics**2 / rank)
        )
        critical = np.sqrt(chdtri(rank, size) if df is None else rank * fdtri(rank, df, level))
    columns = {
        "estimate": estimates,
        "std_error": errors,
        "statistic": statistics,
        "p_value": p_values,
        "conf_low": estimates - critical * errors,
        "conf_high": estimates + critical * errors,
    }
    return pl.DataFrame(columns, nan_to_null=True)


def free_name(name: str, taken: Container[str]) -> str:
    """A user's name for a column, in backticks if one of the library's columns has it."""
    return f"`{name}`" if name in taken else name


def matrix_frame(
    names: Sequence[str], matrix: Floats, *, correlation: bool = False, first: str = "term"
) -> pl.DataFrame:
    """A column of the names, then one for each. A name that is `first` too gets its backticks."""
    if not isinstance(correlation, bool | np.bool_):
        raise ArgumentError(f"correlation= takes True or False, not {correlation!r}.")
    if correlation:
        deviations = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), np.nan))
        matrix = matrix / deviations / deviations[:, None]
    columns = {free_name(n, [first]): c for n, c in zip(names, matrix.T, strict=True)}
    return pl.DataFrame({first: pl.Series(names, dtype=pl.String), **columns}, nan_to_null=True)


def tests_frame(tests: Mapping[str, Test | float | None]) -> pl.DataFrame:
    rows = [
        (name, t.statistic, t.df, t.df_denom, t.p_value)
        if isinstance(t, Test)
        else (name, t, None, None, None)
        for name, t in tests.items()
    ]
    schema = {
        "test": pl.String,
        "statistic": pl.Float64,
        "df": pl.Int64,
        "df_denom": pl.Int64,
        "p_value": pl.Float64,
    }
    return pl.DataFrame(rows, schema=schema, orient="row")


def effects_frame(effects: Sequence[EstimatedEffect]) -> pl.DataFrame:
    """The columns that an effect does not go by are null in its rows."""
    parts = [
        effect.levels.rename(lambda name: free_name(name, ("effect", "estimate"))).with_columns(
            effect=pl.lit(effect.label), estimate=effect.values
        )
        for effect in effects
    ]
    every = pl.concat(parts, how="diagonal")
    return every.select("effect", pl.exclude("effect", "estimate"), "estimate")


def history_frame(steps: Sequence[Iteration]) -> pl.DataFrame:
    rows = [(number, *step) for number, step in enumerate(steps, start=1)]
    schema = {"iteration": pl.Int64, "objective": pl.Float64, "change": pl.Float64}
    return pl.DataFrame(rows, schema=schema, orient="row")


def glance_frame(each: Sequence[Statistics]) -> pl.DataFrame:
    def test(result: Test | None) -> tuple[Any, ...]:
        return (result.statistic, result.df, result.p_value) if result else (None,) * 3

    def row(s: Statistics) -> tuple[Any, ...]:
        clusters, absorbed = min(s.cluster_counts, default=None), s.absorption
        course = (None, None) if s.steps is None else (True, len(s.steps))
        effects: tuple[Any, ...] = (None,) * 4
        if absorbed:
            levels = sum(absorbed.levels.values())
            effects = absorbed.within_r2, levels, absorbed.rank, absorbed.n_singletons
        counts = s.nobs, s.n_dropped, clusters, s.n_params, s.n_instruments, s.df_resid
        fit = s.r2, s.adj_r2, s.rss, s.rmse
        return (*counts, *fit, *test(s.wald), s.kappa, *test(s.j), *course, *effects)

    return pl.DataFrame(list(map(row, each)), _GLANCE, orient="row")
