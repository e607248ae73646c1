"""Ill-conditioned, shifted, rescaled and collinear columns."""

import json
from fractions import Fraction
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from support.helpers import COVARIANCES, ESTIMATORS, MODEL, assert_close, assert_same_fit
from support.pairwise import in_pairs

import ivframe as iv

NIST = Path(__file__).parents[1] / "reference" / "nist"
CERTIFIED = json.loads((NIST / "certified.json").read_text())


def digits(got, certified):
    error = np.abs(np.array(got) / np.array(certified, dtype=float) - 1).max()
    return -np.log10(max(error, 1e-16))


def polynomial(degree):
    return " + ".join(["x0", *(f"I(x0^{power})" for power in range(2, degree + 1))])


def exact_least_squares(X, y):
    """The normal equations in rational arithmetic."""
    rows = np.vectorize(Fraction, otypes=[object])(np.column_stack([X, y]))
    system = rows[:, :-1].T @ rows
    for pivot in range(len(system)):
        system[pivot] /= system[pivot, pivot]
        for other in set(range(len(system))) - {pivot}:
            system[other] -= system[other, pivot] * system[pivot]
    return system[:, -1]


@pytest.mark.filterwarnings("ignore:The fit is perfect")
@pytest.mark.parametrize("name", CERTIFIED)
def test_nist_sets_within_a_digit_of_qr(name, compute, either_size):
    problem, data = CERTIFIED[name], pl.read_csv(NIST / f"{name}.csv")
    terms = polynomial(problem["slopes"]) if data.width == 2 else " + ".join(data.columns[1:])
    fit = iv.ols(data, f"y ~ {terms}", intercept=problem["intercept"], compute=compute)
    assert digits(list(fit.coef.values()), problem["certified"]) >= problem["qr_digits"] - 1


@pytest.mark.filterwarnings("ignore:Nearly collinear")
@pytest.mark.parametrize(("degree", "least_digits"), [(3, 11), (7, 8), (10, 6)])
def test_polynomials_against_exact_arithmetic(compute, either_size, degree, least_digits):
    rng = np.random.default_rng(degree)
    x = rng.uniform(-9, -3, 80)
    X, y = np.vander(x, degree + 1, increasing=True), np.sin(x) + rng.normal(0, 0.01, 80)
    names = [f"p{power}" for power in range(degree + 1)]
    data = pl.DataFrame(X, schema=names, orient="row").with_columns(y=y)
    fit = iv.ols(data, "y", exog=names[1:], compute=compute)
    assert digits(list(fit.coef.values()), exact_least_squares(X, y)) >= least_digits


@in_pairs
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("covariance", ["unadjusted", "robust", "cluster", "bartlett"])
def test_shifts_and_scales_change_only_what_they_must(data, compute, estimator, covariance):
    def fit(frame):
        return ESTIMATORS[estimator](frame, MODEL, compute=compute, **COVARIANCES[covariance])

    # On a binary grid, so that adding 1.7e9 loses nothing.
    data = data.with_columns((pl.col(pl.Float64) * 2**16).round() / 2**16)
    base = fit(data)
    shifted = fit(data.with_columns(pl.col("y", "x1", "d", "z2") + 1.7e9))
    scales = {"x1": 1e-9, "x2": 1e12, "d": 1e-9, "z1": 1e12, "z3": 1e-9}
    scaled = fit(data.with_columns(pl.col(name) * scale for name, scale in scales.items()))
    for term in ("x1", "x2", "d"):
        expected = [base.coef[term], base.se[term]]
        assert_close([shifted.coef[term], shifted.se[term]], expected, 1e-10)
        assert_close(np.array([scaled.coef[term], scaled.se[term]]) * scales[term], expected, 1e-10)
    for other in (shifted, scaled):
        statistics = pl.col("wald", "j", "r2").fill_null(0)
        assert_close(other.glance().select(statistics), base.glance().select(statistics))


@pytest.mark.parametrize("scale", [1e-120, 1e120])
def test_extreme_units(data, compute, scale):
    base = iv.cue(data, MODEL)
    fit = iv.cue(data.with_columns(pl.col("y", "d", "z1") * scale), MODEL, compute=compute)
    assert_close([fit.coef["d"], fit.se["d"]], [base.coef["d"], base.se["d"]])


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("column", ["x1", "y"])
def test_variances_beyond_floating_point_raise(data, compute, column, scale):
    with pytest.raises(iv.DataError, match=f"'{column}'.*Rescale"):
        iv.tsls(data.with_columns(pl.col(column) * scale), MODEL, compute=compute)


def test_a_late_huge_value_is_named(data, streamed, compute):
    late = pl.concat([data, data.head(1).with_columns(x2=1e200)])
    with pytest.raises(iv.DataError, match="'x2' overflow"):
        iv.tsls(late, MODEL, compute=compute)


def test_a_first_batch_far_from_the_rest_costs_nothing(data, streamed, compute):
    """The pilot sees only rows that weigh nothing beside the others."""
    rest = data.with_columns(pl.col("x1") + 1e7)
    uneven = pl.concat([data.head(60).with_columns(w=1e-30), rest])
    fit = iv.tsls(uneven, MODEL, weights="w", compute=compute)
    assert_close(fit.coef["x1"], iv.tsls(data, MODEL, weights="w").coef["x1"], 1e-8)


def test_shift_without_an_intercept_but_with_all_dummies(data, compute):
    model = "y ~ 0 + kind + x1 + [d ~ z1 + z2]"
    base = iv.gmm(data, model)
    fit = iv.gmm(data.with_columns(pl.col("x1") + 1.7e9), model, compute=compute)
    assert_close([fit.coef["x1"], fit.se["x1"]], [base.coef["x1"], base.se["x1"]], 1e-6)


def test_a_small_residual_keeps_its_digits(compute):
    rng = np.random.default_rng(0)
    x, noise = rng.integers(-(2**20), 2**20, (2, 500)).astype(float)
    data = pl.DataFrame({"x": x, "y": 3 * x + noise / 2**30, "noise": noise / 2**30})
    fit, exact = iv.ols(data, "y ~ x", compute=compute), iv.ols(data, "noise ~ x")
    assert_close(fit.glance()["rss"].item(), exact.glance()["rss"].item(), 1e-6)


def test_collinearity_at_a_million_rows(compute):
    rng = np.random.default_rng(0)
    a, b, c, d, y = rng.normal(size=(5, 1_000_000))
    a += 1e4
    data = pl.DataFrame(
        {"y": y, "a": a, "b": b, "sum": 0.3 * a - 7 * b + 11, "close": b + 1e-9 * c, "d": d}
    )
    with (
        pytest.warns(iv.IvframeWarning, match="collinearity: 'sum'\\."),
        pytest.warns(iv.IvframeWarning, match="but kept: 'close'"),
    ):
        fit = iv.ols(data, "y ~ a + b + sum + close + d", compute=compute)
    direct = iv.ols(data.with_columns(c=c), "y ~ a + b + c + d")
    assert fit.omitted == ["sum"]
    assert_close(
        [fit.coef["close"] * 1e-9, fit.coef["d"]], [direct.coef["c"], direct.coef["d"]], 1e-5
    )


@in_pairs
@pytest.mark.parametrize("estimator", ["tsls", "liml", "gmm", "cue"])
@pytest.mark.parametrize(
    ("model", "extra"),
    [
        ("y ~ x1 + extra + x2 + [d ~ z1 + z2 + z3]", 2 * pl.col("x1")),
        ("y ~ x1 + x2 + extra + [d ~ z1 + z2 + z3]", pl.lit(0.1)),
        ("y ~ extra + x1 + x2 + [d ~ z1 + z2 + z3]", pl.lit(0.0)),
        ("y ~ x1 + x2 + [d ~ z1 + z2 + extra + z3]", pl.col("z2") + 10),
        ("y ~ x1 + x2 + [d ~ z1 + z2 + extra + z3]", pl.col("z2") + 1.7e9),
        ("y ~ x1 + x2 + [d ~ extra + z1 + z2 + z3]", pl.col("x1") / 3 - pl.col("x2")),
        ("y ~ x1 + x2 + [d + extra ~ z1 + z2 + z3]", 0.7 * pl.col("d") + pl.col("x1")),
        ("y ~ x1 + x2 + [extra + d ~ z1 + z2 + z3]", pl.col("x2") * 1e-7),
    ],
)
def test_a_collinear_term_is_as_if_never_given(data, compute, estimator, model, extra):
    options = {"compute": compute, "small": True, "vcov": "robust"}
    with pytest.warns(iv.IvframeWarning, match="collinearity: 'extra'"):
        fit = ESTIMATORS[estimator](data.with_columns(extra=extra), model, **options)
    assert fit.omitted == ["extra"]
    assert_same_fit(fit, ESTIMATORS[estimator](data, MODEL, **options))


def test_an_endogenous_regressor_among_the_instruments_gives_least_squares(data, compute):
    data = data.with_columns(d=pl.col("z1") + 2 * pl.col("z2"))
    expected = iv.ols(data, "y ~ x1 + x2 + d").coef
    for estimator in (iv.tsls, iv.liml):
        assert estimator(data, MODEL, compute=compute).coef == pytest.approx(expected, rel=1e-9)


def test_a_sum_rounded_to_single_precision_is_remarked_on(data):
    rounded = data.with_columns(z3=(pl.col("z1") + pl.col("z2")).cast(pl.Float32))
    with pytest.warns(iv.IvframeWarning, match="Nearly collinear, but kept: 'z3'"):
        assert "Nearly collinear" in str(iv.tsls(rounded, MODEL))
    assert "collinear" not in str(iv.tsls(data.with_columns(pl.col("z3") + 1.7e9), MODEL))
