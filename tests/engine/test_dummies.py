"""Factors summed sparsely give the numbers of dense dummies."""

from contextlib import contextmanager

import numpy as np
import polars as pl
import pytest
from oracles.linear import Naive
from support.helpers import (
    COVARIANCES,
    assert_close,
    assert_same_covariance,
    assert_same_fit,
    matrix,
)
from support.helpers import panel_data as plain_data

import ivframe as iv
from ivframe import tuning
from ivframe.engine.backends.stream import dummies
from ivframe.engine.backends.stream import sparse_blocks as sparse_scores

IV = " + [d ~ z1 + z2 + z3]"
DATA = plain_data(seed=3, units=20, periods=50).with_columns(
    county=pl.col("g") % 20 - 7,
    town=pl.format("t{}", pl.col("t") % 18),
    far=pl.col("g") // 20 * 10**12,
    half=pl.col("g") % 6 / 2,
    huge=pl.col("z4") * 1e40,
    y2=pl.when(pl.col("z4") < 1).then(pl.col("d2") + pl.col("x1")),
    holed=pl.when(pl.col("z4") > -1.5).then(pl.col("g") % 7),
    x3=pl.when(pl.col("x1") < 2).then("z4").otherwise(np.nan),
)


@pytest.fixture(autouse=True)
def in_several_blocks(tune):
    tune(MOST_KEPT_CELLS=2_000, MOST_POLARS_BATCH_ROWS=400, MOST_BLOCK_ROWS=150)


@contextmanager
def sparse_from(fewest):
    """Yields, for each sparse scan, how many scores a row it formed in full."""
    formed, blocks = {}, sparse_scores.SparseScoreBlocks.blocks

    def spy(scorer, batch):
        for rows, block in blocks(scorer, batch):
            formed[scorer] = len(block.dense)
            yield rows, block

    with pytest.MonkeyPatch.context() as patch, tuning.overridden(FEWEST_SPARSE_DUMMIES=fewest):
        patch.setattr(sparse_scores.SparseScoreBlocks, "blocks", spy)
        yield formed.values()


def both_ways(work):
    """The sparse result, the dense one, and the scores that each sparse scan formed in full."""
    with sparse_from(2) as formed:
        found = work()
    with sparse_from(10**6) as none:
        expected = work()
    assert not none
    return found, expected, list(formed)


@pytest.mark.parametrize(
    "model",
    [
        "y ~ x1 + C(county)" + IV,
        "y ~ 0 + town + x3" + IV,
        "y ~ C(county, base=3) + town + C(far) + x1" + IV,
        "y ~ kind * C(region) + C(half) * x1 + C(holed):x3" + IV,
        "y ~ C(region):huge + kind" + IV,
        "y ~ x1 + kind + [d:kind ~ z1:kind + town]",
    ],
)
@pytest.mark.parametrize("options", [{}, {"weights": "w"}])
def test_every_shape_of_term(model, options):
    found, expected, formed = both_ways(lambda: iv.tsls(DATA, model, vcov="robust", **options))
    assert len(formed) >= 2
    assert_same_fit(found, expected)


@pytest.mark.parametrize(
    "options",
    [
        *(COVARIANCES[name] for name in ("cluster", "bartlett", "driscoll-kraay")),
        {**COVARIANCES["two-way"], "wmatrix": "robust"},
        {"cluster": "h", "weights": "count", "weight_type": "frequency"},
        {"vcov": "robust", "weights": "count", "weight_type": "frequency", "center": True},
        {"vcov": iv.Survey(psu="g", strata="region"), "weights": "w"},
    ],
)
def test_every_covariance(options):
    model = "y ~ x1 + town + kind:x2" + IV
    found, expected, formed = both_ways(lambda: iv.gmm(DATA, model, **options))
    assert len(formed) >= 2
    assert max(formed) < 10
    assert_same_fit(found, expected)


def test_many_levels_are_sparse_unasked_and_match_the_row_level_formulas():
    columns = DATA.select("town").to_dummies().drop("town_t0")
    naive = Naive(DATA.hstack(columns), exog=["x1", *sorted(columns.columns)])
    with sparse_from(tuning.FEWEST_SPARSE_DUMMIES) as formed:
        fit = iv.tsls(DATA, "y ~ x1 + town" + IV, vcov="robust")
    assert len(formed) == 2
    expected = naive.fit_k_class("robust", small=False)
    assert_close(list(fit.coef.values()), expected["b"])
    assert_same_covariance(matrix(fit.vcov()), expected["v"])


@pytest.mark.parametrize(
    ("compute", "model", "vcov"),
    [
        ("arrow", "y ~ x1 + C(county) + town", "robust"),
        ("arrow", "y ~ C(county) + near + x1", "robust"),
        ("arrow", "y ~ near + C(county)", iv.Cluster("h")),
        ("sql", "y ~ C(county) + near", iv.Cluster("h")),
    ],
)
def test_dummies_stay_sparse_when_the_columns_are_ill_conditioned(compute, model, vcov):
    """The base level has next to no weight, and `near` is nearly constant within each level."""
    data = DATA.with_columns(
        w=pl.when(county=-7).then(1e-5).otherwise("w"), near=pl.col("county") + 1e-4 * pl.col("z4")
    )
    options = {"vcov": vcov, "weights": "w", "compute": compute}
    found, expected, formed = both_ways(lambda: iv.tsls(data, model + IV, **options))
    assert "cross products, whitened" in found.explain().tidy()["purpose"]
    assert compute == "sql" or (len(formed) == 3 and max(formed) < 12)
    assert_same_fit(found, expected, 1e-8)


def test_collinear_terms_are_omitted_alike():
    model = "y ~ C(county) + I(county / 3) + C(I(county > 0)) + x1" + IV
    with pytest.warns(iv.IvframeWarning, match="collinearity"):
        found, expected, formed = both_ways(lambda: iv.tsls(DATA, model, vcov="robust"))
    assert len(formed) == 3
    assert len(found.omitted) == 2
    assert found.omitted == expected.omitted
    assert_same_fit(found, expected)


@pytest.mark.parametrize(
    "work",
    [
        lambda: iv.suregub(DATA, ["y ~ x1 + town", "y2 ~ town + kind:x3"], vcov="robust"),
        lambda: iv.suregub(DATA, ["y ~ x1 + kind", "y2 ~ kind"], method="gls", vcov="robust"),
        lambda: iv.reg3(DATA, ["y ~ d + kind + x1", "d ~ z1 + town"], cluster="g"),
        lambda: iv.cue(DATA, "y ~ kind" + IV),
    ],
)
def test_other_estimators(work):
    found, expected, formed = both_ways(work)
    assert formed
    assert_same_fit(found, expected, 1e-7)


def test_dummies_beside_absorbed_effects_are_dense():
    model = "y ~ town" + IV + " | county"
    found, expected, formed = both_ways(lambda: iv.tsls(DATA, model, vcov="robust"))
    assert not formed
    assert_same_fit(found, expected)


def test_the_tests_after_a_fit():
    def statistics():
        fit = iv.tsls(DATA, "y ~ x1 + town" + IV, vcov="robust")
        results = fit.diagnostics(), fit.weak_robust()
        return pl.concat([each.tidy()["statistic"] for each in results]).to_numpy()

    found, expected, formed = both_ways(statistics)
    assert len(formed) > 2
    assert_close(found, expected, 1e-8)


@pytest.mark.parametrize(
    "change",
    [
        {"town": pl.when(pl.int_range(pl.len()) == 500).then(pl.lit("new")).otherwise("town")},
        {"town": pl.col("town").reverse()},
        {"x2": pl.col("x2") + 1e-4 * (pl.int_range(pl.len()) == 500)},
        {"x2": pl.when(pl.int_range(pl.len()) != 500).then("x2")},
    ],
)
def test_a_change_in_the_source_is_noticed(tmp_path, change):
    """`x2` enters only through dummies, and so only through their part of the checksum."""
    DATA.write_parquet(path := tmp_path / "rows.parquet")
    with sparse_from(2) as formed:
        fit = iv.tsls(path, "y ~ town + town:x2" + IV, vcov="robust")
        DATA.with_columns(**change).write_parquet(path)
        with pytest.raises(iv.DataError, match="different rows on a later scan"):
            fit.first_stage()
    assert len(formed) == 3


@pytest.mark.parametrize("dtype", [pl.Int8, pl.UInt8, pl.Int64, pl.Float64])
def test_values_that_are_no_level_get_no_code(dtype):
    values = [9, 0, 3, 4, 5, 10, 127]
    levels = [9.0, 3.0, 5.0] if dtype == pl.Float64 else [9, 3, 5]
    coder, expected = dummies.LevelCoder(levels), [0, -1, 1, -1, 2, -1, -1]
    assert coder(pl.Series(values).cast(dtype)).tolist() == expected
    assert coder(pl.Series([*values, None]).cast(dtype)).tolist() == [*expected, -1]


def test_a_path_counts_as_often_as_it_is_listed(tmp_path):
    DATA.write_parquet(path := tmp_path / "rows.parquet")
    model = "y ~ x1" + IV
    thrice = iv.tsls(pl.concat([DATA] * 3), model, vcov="robust")
    assert_same_fit(iv.tsls([path] * 3, model, vcov="robust"), thrice)
