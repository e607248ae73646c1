"""`keep_singletons=True` is the regression with dummies on all the rows."""

import json

import numpy as np
import polars as pl
import pyfixest
import pytest
from support.effects import effects_data, with_dummies
from support.helpers import MODEL, assert_close, assert_same_fit
from support.pairwise import in_pairs

import ivframe as iv
from ivframe.cli import main

SLOPES = ["x1", "x2", "d"]
KEPT = {"absorb": ["a", "b"], "keep_singletons": True}
_rng, _rows = np.random.default_rng(3), effects_data()
DATA = _rows.with_columns(a=_rng.integers(150, size=324), b=_rng.integers(60, size=324))


@in_pairs
@pytest.mark.parametrize("covariance", [{}, {"vcov": "robust"}, {"cluster": "h"}], ids=str)
@pytest.mark.parametrize("weights", [None, "w"])
def test_it_is_the_regression_with_dummies(covariance, weights, compute, either_size):
    options = {"small": True, "weights": weights, **covariance}
    fit = iv.tsls(DATA, MODEL, compute=compute, **KEPT, **options)
    expected = with_dummies(iv.tsls, DATA, KEPT["absorb"], **options)
    for ours, theirs in [(fit.coef, expected.coef), (fit.se, expected.se)]:
        assert_close([ours[name] for name in SLOPES], [theirs[name] for name in SLOPES])
    shared = ["nobs", "n_dropped", "df_resid", "r2", "adj_r2", "rss", "rmse"]
    assert_close(fit.glance().select(shared), expected.glance().select(shared))
    np.testing.assert_allclose(fit.predict(), expected.predict(), atol=1e-8)


def test_the_rows_add_effects_and_move_no_coefficient():
    kept, dropped = iv.tsls(DATA, MODEL, **KEPT), iv.tsls(DATA, f"{MODEL} | a + b")
    assert_close(list(kept.coef.values()), list(dropped.coef.values()))
    assert dropped.glance()["n_singletons"].item() > 30
    assert kept.glance().select("nobs", "n_singletons").row(0) == (DATA.height, 0)
    assert kept.fixed_effects().height == DATA["a"].n_unique() + DATA["b"].n_unique()


@pytest.mark.filterwarnings("ignore")
def test_it_agrees_with_pyfixest_where_the_effect_is_nested_in_the_clusters():
    theirs = pyfixest.feols("y ~ x1 | a", DATA.to_pandas(), {"CRV1": "a"}, fixef_rm="none")
    fit = iv.ols(DATA, "y ~ x1 | a", cluster="a", keep_singletons=True)
    assert_close([fit.coef["x1"], fit.se["x1"]], [theirs.coef()["x1"], theirs.se()["x1"]])


def test_neither_the_order_of_the_rows_nor_their_repetition_matters():
    repeated = DATA[np.repeat(np.arange(DATA.height), DATA["count"])]
    fit = iv.tsls(DATA, MODEL, vcov="robust", weights="count", weight_type="frequency", **KEPT)
    shuffled = repeated.sample(fraction=1, shuffle=True, seed=0)
    assert_same_fit(fit, iv.tsls(shuffled, MODEL, vcov="robust", **KEPT))


def test_groups_and_saved_fits_keep_them(tmp_path):
    options = {"absorb": "a", "keep_singletons": True}
    alone = iv.ols(rows := DATA.filter(kind="a"), "y ~ x1", **options)
    assert_same_fit(iv.ols(DATA, "y ~ x1", by="kind", **options)["a"], alone)
    alone.save(path := tmp_path / "fit.json")
    assert iv.load(path, rows).predict(statistic="sample").all()


def test_the_command_line_and_a_stata_command_have_it(tmp_path, capsys):
    DATA.write_parquet(path := tmp_path / "rows.parquet")
    main(["ols", str(path), "y ~ x1 | a", "--keep-singletons", "--format", "json"])
    assert json.loads(capsys.readouterr().out)["glance"]["nobs"] == DATA.height
    with pytest.raises(iv.FormulaError, match="keep_singletons=True"):
        iv.ols(DATA, "y x1, absorb(a) keepsingletons")


@pytest.mark.parametrize("model", ["y ~ x1 | row", "y ~ 1 | row"])
def test_an_effect_for_every_row_is_refused(model):
    with pytest.raises(iv.IvframeError, match="absorbed effects"):
        iv.ols(DATA.with_columns(row=pl.int_range(pl.len())), model, keep_singletons=True)


def test_it_must_be_true_or_false():
    with pytest.raises(iv.IvframeError, match="keep_singletons"):
        iv.ols(DATA, "y ~ x1 | a", keep_singletons="yes")
