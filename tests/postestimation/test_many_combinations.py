"""Contrasts and margins with many rows, which are computed a block at a time."""

import duckdb
import numpy as np
import polars as pl
import pytest
from scipy import stats
from support.helpers import assert_close, matrix, panel_data

import ivframe as iv

DATA = panel_data().with_columns(k=pl.col("g") % 9)


@pytest.fixture(autouse=True)
def small_blocks(tune):
    tune(COMBINATION_BLOCK_CELLS=100, FEWEST_MARGIN_ROWS=3)


def test_pairwise_comparisons_are_differences_of_dummies():
    fit = iv.ols(DATA, "y ~ x1 + C(k)", cluster="h")
    levels = np.vstack([np.zeros(10), np.eye(10)[2:]])
    firsts, seconds = np.triu_indices(9, 1)
    slopes = levels[seconds] - levels[firsts]
    covariance, found = slopes @ matrix(fit.vcov()) @ slopes.T, fit.pwcompare("k")
    assert_close(found.tidy()["estimate"], slopes @ list(fit.coef.values()))
    assert_close(found.tidy()["std_error"] ** 2, np.diag(covariance))
    np.testing.assert_allclose(matrix(found.vcov()), covariance, atol=1e-12)


def test_scheffe_counts_the_pairs_that_are_estimable_and_independent():
    """Levels 0 and 1 lack the same cell, which sets them apart from the others."""
    data = DATA.filter((pl.col("k") > 1) | (pl.col("kind") != "b"))
    with pytest.warns(iv.IvframeWarning, match="collinearity"):
        fit = iv.ols(data, "y ~ C(k) * kind")
    found = fit.pwcompare("k", "scheffe")
    known = found.tidy().drop_nulls()
    assert known.height == 7 * 6 // 2
    assert_close(
        known["p_value"], stats.f.sf(known["statistic"] ** 2 / 6, 6, fit.glance()["df_resid"][0])
    )
    assert_close(np.diag(matrix(found.vcov())), found.tidy()["std_error"] ** 2)


@pytest.mark.parametrize("in_database", [False, True])
def test_margins_over_groups_average_the_predictions(in_database, either_size):
    source = duckdb.from_arrow(DATA.to_arrow()) if in_database else DATA
    fit = iv.ols(source, "y ~ x1 * C(k) + kind * C(region) + x2:kind:C(region)", weights="w")
    for statistic, bounds in (("xb", {}), ("pr", {"lower": 0})):
        found = fit.margins(over="unit", at={"x1": [0, 2]}, statistic=statistic, **bounds).tidy()
        for x1 in (0, 2):
            scored = DATA.with_columns(p=fit.predict(DATA.with_columns(x1=x1), statistic, **bounds))
            means = scored.group_by("unit").agg(pl.col("p").dot("w") / pl.col("w").sum())
            assert_close(found.filter(x1=x1)["estimate"], means.sort("unit")["p"])


def test_the_errors_of_margins_over_groups_are_those_of_the_mean_rows():
    fit = iv.ols(DATA, "y ~ x1 + C(k)", vcov="robust")
    dummies = [(pl.col("k") == level).alias(str(level)) for level in range(1, 9)]
    rows = DATA.select("g", pl.lit(1.0), "x1", *dummies).group_by("g").mean().sort("g")
    covariance, found = matrix(rows) @ matrix(fit.vcov()) @ matrix(rows).T, fit.margins(over="g")
    assert_close(found.tidy()["std_error"] ** 2, np.diag(covariance))
    np.testing.assert_allclose(matrix(found.vcov()), covariance, atol=1e-12)


def test_the_sample_is_described_a_block_at_a_time():
    found = iv.ols(DATA, "y ~ x1:C(k)").describe_sample().tidy().filter(term="x1:k[3]")
    column = DATA["x1"] * (DATA["k"] == 3)
    expected = [column.mean(), column.std(), column.min(), column.max()]
    assert_close(found.select("mean", "std_dev", "min", "max").row(0), expected)
