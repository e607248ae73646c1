"""Data and comparisons that the tests share."""

from functools import partial

import numpy as np
import polars as pl
import pytest

import ivframe as iv

MODEL = "y ~ x1 + x2 + [d ~ z1 + z2 + z3]"
IN_TIME = {"time": "t", "panel": "unit"}

ESTIMATORS = {
    "ols": lambda source, model, **o: iv.ols(source, _without_instruments(model), **o),
    "tsls": iv.tsls,
    "liml": iv.liml,
    "gmm": iv.gmm,
    "cue": iv.cue,
}
COVARIANCES = {
    "unadjusted": {"vcov": "unadjusted"},
    "robust": {"vcov": "robust"},
    "cluster": {"vcov": iv.Cluster("g")},
    "two-way": {"vcov": iv.Cluster("g", "h")},
    "bartlett": {"vcov": iv.HAC(3), **IN_TIME},
    "parzen": {"vcov": iv.HAC(5, kernel="parzen"), **IN_TIME},
    "qs": {"vcov": iv.HAC(2, kernel="qs"), **IN_TIME},
    "auto": {"vcov": iv.HAC("auto"), **IN_TIME},
    "driscoll-kraay": {"vcov": iv.DriscollKraay(2), **IN_TIME},
}
WEIGHTS = {
    "unweighted": {},
    "analytic": {"weights": "w"},
    "probability": {"weights": "w", "weight_type": "probability"},
    "frequency": {"weights": "count", "weight_type": "frequency"},
    "importance": {"weights": "w", "weight_type": "importance"},
}


def _without_instruments(model):
    if "[" not in model:
        return model
    before, inside = model.split("[")
    return before + inside.split("~")[0]


def panel_data(seed=0, units=8, periods=45):
    """An unbalanced panel with gaps, in shuffled order, with heteroskedastic errors."""
    rng = np.random.default_rng(seed)
    n = units * periods
    x1, x2, z1, z2, z3, z4, common, noise = rng.normal(size=(8, n))
    d = 1 + 0.8 * z1 + 0.6 * z2 - 0.5 * z3 + 0.3 * x1 + common + rng.normal(size=n)
    d2 = 0.9 * z4 - 0.7 * z2 + 0.5 * common + rng.normal(size=n)
    error = (common + noise) * np.sqrt(0.5 + 0.5 * z1**2)
    frame = pl.DataFrame(
        {
            "y": 2 + 0.5 * d + x1 - x2 + error,
            "d": d,
            "d2": d2,
            "x1": x1,
            "x2": x2 + 3,
            "z1": z1,
            "z2": z2 - 1,
            "z3": z3,
            "z4": z4,
            "w": rng.uniform(0.5, 3, n),
            "count": rng.integers(1, 4, n),
            "g": rng.integers(60, size=n),
            "h": [f"h{k}" for k in rng.integers(50, size=n)],
            "kind": rng.choice(["a", "b", "c"], n),
            "region": rng.integers(1, 5, n),
            "unit": np.repeat(np.arange(units), periods),
            "t": np.tile(np.arange(periods), units) + 1970,
        }
    )
    return frame[rng.permutation(n)[: n * 9 // 10]]


def matrix(frame):
    return frame[:, 1:].to_numpy()


def assert_close(got, expected, rtol=1e-9):
    np.testing.assert_allclose(got, expected, rtol=rtol, atol=0)


def assert_same_covariance(got, expected, rtol=1e-9):
    """Entries are compared on the scale of their variances, so units do not matter."""
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(got / scale, expected / scale, rtol=0, atol=rtol)


def assert_same_fit(got, expected, rtol=1e-9, ignore=(), names=True):
    """Every number of two fits agrees, but for the `ignore` columns of `glance`."""
    assert not names or list(got.coef) == list(expected.coef)
    assert_close(list(got.coef.values()), list(expected.coef.values()), rtol)
    assert_same_covariance(matrix(got.vcov()), matrix(expected.vcov()), rtol)
    for ours, theirs in zip(got.glance().to_dicts(), expected.glance().to_dicts(), strict=True):
        for name in theirs.keys() - {"equation", "iterations", "wald_p_value", *ignore}:
            if theirs[name] is None:
                assert ours[name] is None, name
            else:
                np.testing.assert_allclose(ours[name], theirs[name], rtol=rtol, err_msg=name)


def assert_matches(fit, expected, rtol=1e-9):
    """`expected` is what `Naive` reports."""
    assert_close(list(fit.coef.values()), expected["b"], rtol)
    assert_same_covariance(matrix(fit.vcov()), expected["v"], rtol)
    assert_same_covariance(matrix(fit.moment_cov()), expected["s"], rtol)
    glance = fit.glance().row(0, named=True)
    for name, value in expected["glance"].items():
        wanted = None if value is None else pytest.approx(value, rel=rtol, abs=1e-13)
        assert glance[name] == wanted, name


def assert_is_cue(fit, naive, vcov, small, center=False):
    b = np.array(list(fit.coef.values()))
    assert_matches(fit, naive.cue_at(b, vcov, small, center))
    objective = partial(naive.cue_objective, vcov=vcov, center=center)
    steps = 1e-4 * np.linalg.cholesky(matrix(fit.vcov())).T
    slopes = [(objective(b + step) - objective(b - step)) / 2e-4 for step in steps]
    assert np.abs(slopes).max() < 1e-6
