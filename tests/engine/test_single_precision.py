"""Columns in single precision: their rounding is no variation, and no change of the source."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from support.helpers import assert_close, assert_same_fit, panel_data

import ivframe as iv

_RNG, _PANEL = np.random.default_rng(0), panel_data()
A, B = _PANEL["g"].to_numpy() % 12, _PANEL["region"].to_numpy()
EXPLAINED = _RNG.normal(size=12)[A] + _RNG.normal(size=5)[B]
DATA = _PANEL.with_columns(
    a=A,
    b=B,
    c=EXPLAINED.astype("f4"),
    shifted=(EXPLAINED + 2_000).astype("f4"),
    base=(EXPLAINED[0] * A + 2_000).astype("f4"),
    product=np.exp(EXPLAINED / 100).astype("f4"),
)
WITHOUT = iv.ols(DATA, "y ~ x1 | a + b", vcov="robust")


@pytest.mark.parametrize(
    "term", ["c", "shifted", "I(3 * c + 1)", "I(shifted - base)", "log(product)"]
)
def test_a_term_that_the_effects_explain_is_omitted(term, compute, either_size):
    with pytest.warns(iv.IvframeWarning, match="collinearity with the absorbed effects"):
        fit = iv.ols(DATA, f"y ~ {term} + x1 | a + b", vcov="robust", compute=compute)
    assert fit.omitted == [term]
    assert_same_fit(fit, WITHOUT)


def test_from_every_source_that_has_floats(tmp_path):
    rows = DATA.select("y", "x1", "a", "b", "c")
    pd.DataFrame(rows.to_dict()).astype({"c": "f4"}).to_stata(tmp_path / "rows.dta")
    doubles = rows.cast({"c": pl.Float64})
    for source in (duckdb.from_arrow(rows.to_arrow()), tmp_path / "rows.dta", doubles):
        with pytest.warns(iv.IvframeWarning, match="collinearity"):
            assert_same_fit(iv.ols(source, "y ~ c + x1 | a + b", vcov="robust"), WITHOUT)
    with pytest.warns(iv.IvframeWarning, match="In 3 of 3 groups.*collinearity"):
        assert set(
            iv.ols(rows.hstack(DATA[["kind"]]), "y ~ c + x1 | a + b", by="kind").tidy()["term"]
        ) == {"x1"}


def test_as_an_instrument_an_endogenous_regressor_and_the_outcome():
    with pytest.raises(iv.IdentificationError, match="after omitting 'c'"):
        iv.tsls(DATA, "y ~ x1 + [d ~ c] | a + b")
    with pytest.warns(iv.IvframeWarning, match="collinearity"):
        fit = iv.tsls(DATA, "y ~ x1 + [c + d ~ z1 + z2] | a + b", weights="w")
    assert_same_fit(fit, iv.tsls(DATA, "y ~ x1 + [d ~ z1 + z2] | a + b", weights="w"))
    with pytest.warns(iv.IvframeWarning, match="perfect"):
        assert iv.ols(DATA, "c ~ x1 | a + b").se == {"x1": 0}


@pytest.mark.parametrize(
    "column",
    [
        (pl.Series(EXPLAINED) + 1e-5 * pl.col("x2")).cast(pl.Float32),
        (1e6 + pl.col("x2")).cast(pl.Float32),
        (5e6 + 1e4 * pl.col("a") + (pl.col("x2") > 5)).cast(pl.Float32),
        (1.2e7 + 1e4 * pl.col("a") + (pl.col("x2") > 5)).cast(pl.Float64),
        pl.Series(EXPLAINED) + 1e-8 * pl.col("x2"),
    ],
    ids=["little", "large mean", "whole", "whole doubles", "doubles"],
)
def test_real_variation_stays(column):
    data = DATA.with_columns(c=column)
    fit = iv.ols(data, "y ~ c + x1 | a + b")
    dummies = np.hstack([np.eye(12)[A], np.eye(5)[B]])
    columns = data.select(pl.col("y", "c", "x1").cast(pl.Float64)).to_numpy()
    columns = columns - columns[0]
    within = columns - dummies @ np.linalg.lstsq(dummies, columns)[0]
    assert_close(list(fit.coef.values()), np.linalg.lstsq(within[:, 1:], within[:, 0])[0], 1e-5)


@pytest.mark.parametrize(
    "model",
    ["y ~ total + x1 | a + b", "y ~ far + x1 + x2", "y ~ x1 + x2 + [far ~ z1]"],
    ids=["effects and a term", "a large mean", "endogenous"],
)
def test_rounding_beside_other_terms_is_warned_of(model):
    data = DATA.with_columns(
        total=(pl.col("x1") + 2_000 + EXPLAINED).cast(pl.Float32),
        far=(pl.col("x1") + pl.col("x2") + 2_000).cast(pl.Float32),
    )
    with pytest.warns(iv.IvframeWarning, match="Nearly collinear, but kept"):
        iv.tsls(data, model) if "[" in model else iv.ols(data, model)


@pytest.mark.parametrize("dtype", [pl.Float32, pl.Float64])
def test_the_powers_of_a_year_are_not_warned_of(dtype):
    data = DATA.with_columns(t=(pl.col("t") % 9 + 2000).cast(dtype), s=pl.col("t") % 9)
    fits = (iv.ols(data, f"y ~ x1 + {t} + I({t}^2) + I({t}^3)") for t in "ts")
    assert_close(*(fit.se["x1"] for fit in fits), 1e-6)


def drifting(change):
    """Rows that are `change`d on every scan but the first."""
    scans = []

    def scan(*_):
        scans.append(None)
        yield DRIFTED if len(scans) == 1 else DRIFTED.with_columns(change)

    return pl.io.plugins.register_io_source(
        lambda columns, *_: (rows.select(columns or pl.all()) for rows in scan()),
        schema=DRIFTED.schema,
    )


DRIFTED = DATA.with_columns(pl.col("y", "w").cast(pl.Float32), time=pl.col("x2") + 1.7e9)
LAST_DIGITS = {
    "outcome": pl.col("y") * (1 + 2.0**-22),
    "large mean": pl.col("shifted") * (1 + 2.0**-22),
    "weights": pl.col("w") * (1 + 2.0**-22),
    "doubles": pl.col("time") * (1 + 2.0**-51 * pl.col("x2").sign()),
}
SUMS = "y ~ x1 + shifted + time"


@pytest.mark.parametrize("change", LAST_DIGITS)
@pytest.mark.parametrize("more", [{}, {"absorb": "kind"}, {"by": "kind"}], ids=str)
def test_sums_may_differ_in_their_last_digits(change, more, streamed):
    options = {"weights": "w", "vcov": "robust", **more}
    fit, expected = (iv.ols(d, SUMS, **options) for d in (drifting(LAST_DIGITS[change]), DRIFTED))
    assert_close(fit.tidy()["std_error"], expected.tidy()["std_error"], 1e-3)


@pytest.mark.parametrize("name", ["y", "x1", "w", "time"])
def test_one_other_value_is_still_caught(name, streamed):
    change = pl.col(name) + (pl.int_range(pl.len()) == 200).cast(pl.Float32)
    with pytest.raises(iv.DataError, match="different rows"):
        iv.ols(drifting(change), SUMS, weights="w", vcov="robust")
