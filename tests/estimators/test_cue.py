"""The search for CUE's minimum."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize
from support.helpers import COVARIANCES, MODEL, assert_close, assert_same_fit
from support.pairwise import in_pairs

import ivframe as iv
from ivframe.estimators.linear.cue_objective import CueObjective


def weak_data(seed, endogenous=1, n=150):
    rng = np.random.default_rng(seed)
    z, x, common = rng.normal(size=(n, 5)), rng.normal(size=n), rng.normal(size=n)
    spread = np.exp(0.7 * z[:, 0])
    d = 0.03 * z[:, :endogenous] + (common[:, None] + 0.4 * rng.normal(size=(n, endogenous)))
    y = d.sum(axis=1) + x + spread * (common + 0.3 * rng.normal(size=n))
    endog, instruments = [f"d{i}" for i in range(endogenous)], [f"z{i}" for i in range(5)]
    frame = pl.DataFrame(
        np.column_stack([y, x, d, z]), ["y", "x", *endog, *instruments], orient="row"
    )
    return frame, {"exog": ["x"], "endog": endog, "instruments": instruments}


def row_level_minima(frame, lists, starts):
    """J at the end of a BFGS descent from 2SLS, then from each of `starts` random points."""
    ones = np.ones((frame.height, 1))
    X1 = np.hstack([ones, frame[lists["exog"]].to_numpy()])
    Y, y = frame[lists["endog"]].to_numpy(), frame["y"].to_numpy()
    X, Z = np.hstack([X1, Y]), np.hstack([X1, frame[lists["instruments"]].to_numpy()])

    def objective(b):
        g = Z * (y - X @ b)[:, None]
        multipliers = np.linalg.solve(g.T @ g, g.sum(axis=0))
        return g.sum(axis=0) @ multipliers, -2 * X.T @ (Z @ multipliers * (1 - g @ multipliers))

    points = [list(iv.tsls(frame, "y", **lists).coef.values())]
    for slopes in 2 * np.random.default_rng(0).standard_cauchy((starts, Y.shape[1])):
        points.append([*np.linalg.lstsq(X1, y - Y @ slopes)[0], *slopes])
    return [minimize(objective, point, jac=True, method="BFGS").fun for point in points]


@pytest.mark.parametrize("endogenous", [1, 2])
def test_reaches_the_global_minimum_under_weak_instruments(endogenous):
    beat_a_single_descent = 0
    for seed in range(25):
        frame, lists = weak_data(seed, endogenous)
        minima = row_level_minima(frame, lists, starts=12)
        j = iv.cue(frame, "y", **lists).glance()["j"].item()
        assert j <= min(minima) + 1e-7, seed
        beat_a_single_descent += j < minima[0] - 0.01
    assert beat_a_single_descent >= 2


def test_derivatives_agree_with_differences():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(80, 4 * 3))
    objective = CueObjective(rng.normal(size=(4, 3)), scores.T @ scores)
    point, steps = rng.normal(size=(1, 3)), 1e-6 * np.eye(3)
    value, gradient, hessian = objective.derivatives(point)
    above, below = objective.derivatives(point + steps), objective.derivatives(point - steps)
    assert_close(value, objective.values(point))
    assert_close(gradient[0], (above[0] - below[0]) / 2e-6, 1e-6)
    assert_close(hessian[0], (above[1] - below[1]) / 2e-6, 1e-6)


def test_the_optimiser_does_not_scan(data, streamed, compute):
    fit = iv.cue(data, MODEL, compute=compute)
    assert fit.history.height > 2
    assert fit.explain().tidy()["purpose"].to_list() == ["cross products", "fourth moments"]


def test_automatic_lags_are_chosen_once(data):
    automatic = iv.cue(data, MODEL, **COVARIANCES["auto"])
    lags = int(str(automatic).split("kernel, ")[1].split()[0])
    assert_same_fit(automatic, iv.cue(data, MODEL, vcov=iv.HAC(lags), time="t", panel="unit"))


def test_unadjusted_cue_has_limls_coefficients(data):
    assert iv.cue(data, MODEL, vcov="unadjusted").coef == pytest.approx(iv.liml(data, MODEL).coef)


@in_pairs
@pytest.mark.parametrize("covariance", ["unadjusted", "robust", "cluster", "bartlett"])
@pytest.mark.parametrize("center", [False, True])
def test_wide_models_reach_the_same_minimum(data, compute, tune, covariance, center):
    model = "y ~ x1 + x2 + kind + C(region) + [d ~ z1 + z2 + z3]"
    options = {"center": center, **COVARIANCES[covariance]}
    expected = iv.cue(data, model, **options)
    tune(MOST_CUE_PRODUCTS=0)
    assert_same_fit(iv.cue(data, model, compute=compute, **options), expected, rtol=1e-6)


def test_wide_models_under_weak_instruments(tune):
    cases = [weak_data(seed, 1 + seed % 2) for seed in range(20)]
    expected = [iv.cue(frame, "y", **lists).glance()["j"].item() for frame, lists in cases]
    tune(MOST_CUE_PRODUCTS=0)
    got = [iv.cue(frame, "y", **lists).glance()["j"].item() for frame, lists in cases]
    assert_close(got, expected, 1e-8)


@pytest.mark.parametrize("start", [{"d": 1e6}, {"_cons": -3.0, "x1": 0}, [0, 0, 0, 0], np.ones(4)])
def test_a_start_does_not_move_the_minimum(data, start):
    assert_same_fit(iv.cue(data, MODEL, start=start), iv.cue(data, MODEL))


@pytest.mark.parametrize(
    ("start", "message"),
    [({"x3": 1}, "Did you mean 'x"), ([1, 2], "one value for each"), ([np.nan] * 4, "finite")],
)
def test_a_bad_start(data, start, message):
    with pytest.raises(iv.IvframeError, match=message):
        iv.cue(data, MODEL, start=start)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(("estimator", "options"), [(iv.cue, {}), (iv.gmm, {"iterate": True})])
def test_no_convergence_raises_with_the_last_iterate(data, tune, estimator, options, wide):
    if wide:
        tune(MOST_CUE_PRODUCTS=0)
    with pytest.raises(iv.ConvergenceError, match="max_iter=1") as caught:
        estimator(data, MODEL, max_iter=1, **options)
    final = estimator(data, MODEL, **options)
    assert caught.value.last_iterate == pytest.approx(final.coef, rel=0.05)
    assert caught.value.history.height == 1
