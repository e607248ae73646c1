"""Absorbed effects with no regressor, against the regression on their dummies."""

import json
import pickle

import duckdb
import maketables
import numpy as np
import polars as pl
import pytest
from support.effects import DATA
from support.helpers import COVARIANCES, IN_TIME, WEIGHTS, assert_close
from support.pairwise import in_pairs

import ivframe as iv
from ivframe.cli import main

FIT = iv.ols(DATA, "y ~ 1 | a + c", **IN_TIME)
SHARED = ["nobs", "n_clusters", "df_resid", "r2", "adj_r2", "rss", "rmse"]


def assert_same_statistics(fit, expected, names=SHARED):
    assert_close(*(each.glance().select(names).fill_null(0) for each in (fit, expected)))


@in_pairs
@pytest.mark.parametrize("covariance", [*COVARIANCES, "survey"])
@pytest.mark.parametrize("weights", ["unweighted", "analytic"])
@pytest.mark.parametrize("effects", ["a", "a + c"])
@pytest.mark.filterwarnings("ignore:Two-way clustering gave a negative variance")
def test_it_is_the_regression_on_dummies(covariance, weights, effects, compute, either_size):
    options = COVARIANCES.get(covariance, {"vcov": iv.Survey("g", "kind")}) | WEIGHTS[weights]
    fit = iv.ols(DATA, f"y ~ 1 | {effects}", compute=compute, **options)
    dummies = " + ".join(f"C({name})" for name in effects.split(" + "))
    expected = iv.ols(DATA, f"y ~ {dummies}", **options)
    # A survey has no small-sample factor, so only the effects enter its root MSE.
    assert_same_statistics(fit, expected, SHARED[:-1] if covariance == "survey" else SHARED)
    np.testing.assert_allclose(fit.predict(), expected.predict(), atol=1e-9)
    assert fit.glance().select("n_params", "within_r2", "wald").row(0) == (0, 0, None)


def test_the_effects_are_the_means():
    repeated = DATA[np.repeat(np.arange(DATA.height), DATA["count"])]
    fit = iv.ols(DATA, "y", absorb="a", **WEIGHTS["frequency"])
    means = repeated.group_by("a").agg(pl.col("y").mean()).sort("a")
    assert_close(fit.fixed_effects()["estimate"], means["y"])
    assert_same_statistics(fit, iv.ols(repeated, "y ~ 1 | a"))


def test_residuals_in_polars_and_sql():
    fit, within = iv.ols(DATA, "y ~ 1 | a"), DATA.select(pl.col("y") - pl.col("y").mean().over("a"))
    in_sql = duckdb.sql(f"SELECT {fit.to_sql('residuals')} FROM DATA").pl()
    for found in (fit.predict(statistic="scores"), DATA.select(fit.expr("residuals")), in_sql):
        np.testing.assert_allclose(found, within, atol=1e-12)


@pytest.mark.filterwarnings("ignore:.*instrumented")
@pytest.mark.parametrize(
    ("estimator", "options"),
    [(iv.tsls, {}), (iv.liml, {"kappa": 0.5}), (iv.gmm, {"iterate": True}), (iv.cue, {})],
)
def test_every_estimator_agrees(estimator, options):
    fit = estimator(DATA, "y ~ 1 | a + c", vcov="robust", small=True, **options)
    assert_same_statistics(fit, FIT)


def test_an_outcome_that_the_effects_explain():
    with pytest.warns(iv.IvframeWarning, match="perfect"):
        fit = iv.ols(DATA, "c ~ 1 | a + c", cluster="g")
    assert fit.glance().select("r2", "rss", "n_clusters").row(0) == (1, 0, 60)


def test_tables_files_and_groups(tmp_path):
    other = iv.ols(DATA, "y ~ x1 | a + c")
    assert FIT.tidy().equals(other.tidy().clear())
    assert (FIT.coef, FIT.vcov().height) == ({}, 0)
    assert "a (24 levels)" in str(FIT)
    assert "a (24 levels)" in FIT._repr_html_()
    assert "| Absorbed | a, c | a, c |" in iv.compare([FIT, other]).to_markdown()
    assert "x1" in maketables.ETable([FIT, other]).make(type="tex")
    FIT.save(path := tmp_path / "fit.json")
    for copy in (iv.load(path), iv.load(path, DATA), pickle.loads(pickle.dumps(FIT))):
        assert str(copy) == str(FIT)
        assert copy.predict(DATA).equals(FIT.predict())
    fits = iv.ols(DATA, "y ~ 1 | c", by="kind")
    assert (fits.tidy().height, "3 of 3 groups" in str(fits)) == (0, True)
    assert_same_statistics(fits["b"], iv.ols(DATA.filter(kind="b"), "y ~ C(c)"))


def test_the_command_line(tmp_path, capsys):
    DATA.write_parquet(path := tmp_path / "rows.parquet")
    assert main(["ols", str(path), "y", "--absorb", "a", "c", "--format", "json"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert document["tidy"] == []
    assert_close(document["glance"]["rss"], FIT.glance()["rss"])
    assert main(["ols", str(path), "y ~ 1 | a", "--format", "csv"]) == 0
    assert capsys.readouterr().out.count("\n") == 1


@pytest.mark.parametrize(
    "call",
    [
        "test('a')",
        "lincom('a')",
        "nlcom('a')",
        "margins(dydx='*')",
        "contrast('a')",
        "pwcompare('a')",
        "structural_break(1990)",
        "plot()",
    ],
)
def test_what_needs_a_coefficient_says_so(call):
    with pytest.raises(iv.IvframeError, match=r"(?i)effects alone.*fixed_effects"):
        eval(f"FIT.{call}")
