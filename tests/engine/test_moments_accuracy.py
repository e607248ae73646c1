"""Stored sums give the rows' numbers, or say that they cannot."""

import warnings

import numpy as np
import polars as pl
import pytest
from support.helpers import COVARIANCES, MODEL, assert_close, assert_same_fit
from support.moments import COLUMNS, VCOVS, assert_fits_as_rows, table_of

import ivframe as iv


def outcome(fit):
    """The fit, or None if it is refused, and whether the user was told of anything."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return fit(), bool(caught)
        except iv.DataError as error:
            assert "too few digits" in str(error)  # noqa: PT017
            return None, True


@pytest.mark.parametrize(
    "change", [pl.col("x1") + 1e9, pl.col("z1") * 1e-7, pl.col("d") * 1e40, pl.col("y") * 1e-40]
)
def test_location_and_scale(data, change):
    moved = data.with_columns(change)
    assert_fits_as_rows(table_of(moved), moved, 1e-8)


def test_far_columns_without_an_intercept(data):
    moved, model = data.with_columns(pl.col("x1", "x2", "y") + 1e6), "y ~ 0 + x1 + x2"
    expected = iv.ols(moved, model, vcov="robust")
    assert_same_fit(iv.ols(table_of(moved), model, vcov="robust"), expected, 1e-7)


@pytest.mark.parametrize("vcov", VCOVS[:3])
@pytest.mark.parametrize(
    ("model", "extra"),
    [
        ("y ~ x1 + x2 + e + [d ~ z1 + z2]", 0.3 * pl.col("x1") - 7 * pl.col("x2") + 0.1),
        ("y ~ x1 + e + [d ~ z1 + z2]", pl.lit(0.1)),
        ("y ~ x1 + e + [d ~ z1 + z2]", pl.col("x1") / 3 + 1e9),
        ("y ~ x1 + [d ~ z1 + z2 + e]", pl.col("z2") + 10),
        ("y ~ x1 + [d + e ~ z1 + z2 + z3]", pl.col("d") * 0.7 + pl.col("x1") * 100),
        ("y ~ a + b + e + [d ~ z1 + z2]", pl.col("kind") == "c"),
    ],
)
def test_collinear_columns_are_omitted_as_from_rows(data, model, extra, vcov):
    rows = data.with_columns(e=extra, a=pl.col("kind") == "a", b=pl.col("kind") == "b")
    table, fits = table_of(rows, [*COLUMNS, "a", "b", "e"], weights="w"), []
    for source in (table, rows):
        with pytest.warns(iv.IvframeWarning, match="Omitted because of collinearity: 'e'"):
            fits.append(iv.gmm(source, model, weights="w", **COVARIANCES[vcov]))
    assert_same_fit(*fits, 1e-8)


def test_a_dummy_for_one_row(data):
    rows = data.with_columns(one=pl.int_range(pl.len()) == 5)
    table, model = table_of(rows, [*COLUMNS, "one"]), MODEL.replace("x2", "one")
    assert_same_fit(iv.gmm(table, model), iv.gmm(rows, model))
    with pytest.raises(iv.DataError, match="singular through the controls"):
        iv.cue(table, model)


def test_a_perfect_fit_is_not_taken_on_trust(data):
    rows = data.with_columns(y=0.3 * pl.col("d") - pl.col("x1") / 7 + 2)
    with (
        pytest.warns(iv.IvframeWarning, match="exact combination of other columns: 'y'"),
        pytest.warns(iv.IvframeWarning, match="The fit is perfect"),
    ):
        fit = iv.gmm(table_of(rows), "y ~ x1 + [d ~ z1 + z2]")
    assert_close(list(fit.coef.values()), [2, -1 / 7, 0.3])
    assert set(fit.se.values()) == {0.0}


@pytest.mark.parametrize("vcov", VCOVS[:3])
@pytest.mark.parametrize("close", [["y"], ["x2"], ["d"], ["y", "z2"]], ids="+".join)
def test_near_collinearity_is_never_silently_wrong(data, close, vcov):
    near = {"y": pl.col("d") + pl.col("x1"), "d": pl.col("z1") - pl.col("z3")}
    told = []
    for gap in 10.0 ** -np.arange(1, 11):
        rows = data.with_columns(
            (near.get(name, pl.col("x1")) + gap * pl.col(name)).alias(name) for name in close
        )
        table = table_of(rows, cluster="g")
        fit, is_told = outcome(lambda: iv.tsls(table, MODEL, **COVARIANCES[vcov]))  # noqa: B023
        told.append(is_told)
        if not is_told:
            expected = iv.tsls(rows, MODEL, **COVARIANCES[vcov])
            assert_same_fit(fit, expected, 1e-6)
    assert told == sorted(told)
    assert not told[0]
    assert told[-1]


def test_each_step_of_lost_precision_has_its_message(data):
    def fit(gap):
        return iv.ols(
            iv.moments(data.select("x1", y=pl.col("x1") + gap * pl.col("y")), ["x1", "y"]), "y ~ x1"
        )

    with pytest.warns(iv.IvframeWarning, match=r"only 4 correct digits for .* 'y'"):
        fit(1e-5)
    with pytest.raises(iv.DataError, match=r"too few digits .* Fit the model on the rows"):
        fit(5e-7)


def test_a_later_test_warns_of_its_own_lost_digits(data):
    rows = data.with_columns(
        d=pl.col("z1") + 1e-2 * pl.col("d"), z2=pl.col("z3") + 1e-2 * pl.col("z2")
    )
    fit = iv.tsls(table_of(rows), MODEL, vcov="robust")
    with pytest.warns(iv.IvframeWarning, match="correct digits for the robust covariance"):
        fit.first_stage()


@pytest.mark.parametrize("scale", [1e-90, 1e90])
def test_powers_beyond_floating_point(data, scale):
    with pytest.raises(iv.DataError, match="The powers of 'x1' are beyond"):
        table_of(data.with_columns(pl.col("x1") * scale))
