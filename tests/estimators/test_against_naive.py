"""The linear estimators' own options, and odd models, against the row-level formulas."""

import numpy as np
import pytest
from oracles.linear import Naive
from support.helpers import (
    COVARIANCES,
    IN_TIME,
    MODEL,
    WEIGHTS,
    assert_close,
    assert_is_cue,
    assert_matches,
)

import ivframe as iv


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("intercept", [True, False])
def test_centred_and_streamed(data, streamed, compute, covariance, intercept):
    options = {**COVARIANCES[covariance], "weights": "w", "intercept": intercept}
    vcov = options.pop("vcov")
    naive = Naive(data, **options)
    options |= {"vcov": vcov, "center": True, "compute": compute}
    expected = naive.fit_gmm(vcov, False, center=True, sandwich=True)
    assert_matches(iv.gmm(data.lazy(), MODEL, sandwich=True, **options), expected)
    assert_is_cue(iv.cue(data.lazy(), MODEL, **options), naive, vcov, False, center=True)


@pytest.mark.parametrize("weights", ["frequency", "importance"])
@pytest.mark.parametrize("vcov", ["unadjusted", "robust", iv.Cluster("g")])
def test_centring_with_weights_that_count(data, compute, weights, vcov):
    options = {"intercept": False, **WEIGHTS[weights]}
    fit = iv.gmm(data, MODEL, vcov=vcov, center=True, compute=compute, **options)
    assert_matches(fit, Naive(data, **options).fit_gmm(vcov, False, center=True))


@pytest.mark.parametrize("vcov", ["robust", iv.Cluster("g"), iv.HAC(2)])
def test_iterated_gmm_reaches_the_fixed_point(data, compute, vcov):
    fit = iv.gmm(data, MODEL, vcov=vcov, iterate=True, compute=compute, **IN_TIME)
    assert_matches(fit, Naive(data, **IN_TIME).fit_gmm(vcov, False, iterate=True), rtol=1e-8)
    assert fit.history.height == fit.glance()["iterations"].item() > 2
    assert fit.history["change"][-1] <= 1e-8


@pytest.mark.parametrize(
    ("wmatrix", "vcov"),
    [
        ("unadjusted", "robust"),
        ("robust", "unadjusted"),
        ("robust", iv.Cluster("g")),
        (iv.Cluster("h"), iv.Cluster("g")),
        (iv.HAC(2), iv.DriscollKraay(1)),
    ],
)
def test_a_different_weight_matrix_gives_the_sandwich(data, compute, wmatrix, vcov):
    fit = iv.gmm(data, MODEL, wmatrix=wmatrix, vcov=vcov, small=True, compute=compute, **IN_TIME)
    assert_matches(fit, Naive(data, **IN_TIME).fit_gmm(vcov, True, wmatrix=wmatrix))


def test_vcov_follows_wmatrix(data):
    fit = iv.gmm(data, MODEL, wmatrix=iv.Cluster("g"))
    assert_matches(fit, Naive(data).fit_gmm(iv.Cluster("g"), False))


@pytest.mark.parametrize("vcov", ["unadjusted", "robust"])
def test_fuller_and_fixed_kappa(data, vcov):
    naive = Naive(data)
    kappa = naive.liml_kappa() - 4 / (data.height - 6)
    assert_matches(iv.liml(data, MODEL, fuller=4, vcov=vcov), naive.fit_k_class(vcov, False, kappa))
    assert_matches(iv.liml(data, MODEL, kappa=0.9, vcov=vcov), naive.fit_k_class(vcov, False, 0.9))


def test_kappa_far_from_one_warns_that_robust_errors_are_too_small(data):
    with pytest.warns(iv.IvframeWarning, match="too small"):
        fit = iv.liml(data, MODEL, kappa=0, vcov="robust")
    least_squares = iv.ols(data, "y ~ x1 + x2 + d", vcov="robust", small=False)
    assert_close(fit.coef["d"], least_squares.coef["d"])
    assert fit.se["d"] < 0.9 * least_squares.se["d"]


@pytest.mark.parametrize(
    "shape",
    [
        {"endog": ["d", "d2"], "instruments": ["z1", "z2", "z3", "z4"]},
        {"endog": ["d", "d2"], "instruments": ["z1", "z4"]},
        {"exog": []},
        {"exog": [], "intercept": False},
        {"intercept": False},
        {"exog": [], "endog": [], "instruments": []},
    ],
    ids=["two endogenous", "exact", "only intercept", "no control", "no intercept", "mean"],
)
@pytest.mark.parametrize("vcov", ["unadjusted", "robust", iv.Cluster("g")])
@pytest.mark.filterwarnings("ignore:Nothing is instrumented")
def test_shapes_of_model(data, compute, shape, vcov):
    shape = {"exog": ["x1", "x2"], "endog": ["d"], "instruments": ["z1", "z2", "z3"], **shape}
    naive, options = Naive(data, **shape), {"vcov": vcov, "compute": compute, **shape}
    assert_matches(iv.tsls(data, "y", **options), naive.fit_k_class(vcov, False))
    assert_matches(
        iv.liml(data, "y", **options), naive.fit_k_class(vcov, False, naive.liml_kappa())
    )
    assert_matches(iv.gmm(data, "y", **options), naive.fit_gmm(vcov, False))
    assert_is_cue(iv.cue(data, "y", **options), naive, vcov, False)


@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "qs"])
@pytest.mark.parametrize("lags", [0, 7, 150, 5000, "auto"])
def test_one_long_series_with_gaps(data, compute, kernel, lags):
    """Longer than the smoother's blocks, so the quadratic spectral tail is used."""
    gaps = np.random.default_rng(1).choice([1, 1, 1, 2, 9], data.height)
    series = data.with_columns(t=gaps.cumsum() - 300)
    vcov = iv.HAC(lags, kernel=kernel)
    fit = iv.ols(series, "y ~ x1", vcov=vcov, time="t", compute=compute)
    naive = Naive(series, exog=["x1"], endog=[], instruments=[], time="t")
    assert_matches(fit, naive.fit_k_class(vcov, True))


@pytest.mark.parametrize("family", [iv.HAC, iv.DriscollKraay])
def test_quadratic_spectral_in_long_panels(streamed, data, compute, family):
    rows = np.arange(data.height)
    panel = data.with_columns(unit=np.where(rows < 200, "a", "b"), t=rows % 200)
    vcov = family("auto", kernel="qs")
    fit = iv.tsls(panel, MODEL, vcov=vcov, compute=compute, **IN_TIME)
    assert_matches(fit, Naive(panel, **IN_TIME).fit_k_class(vcov, False), rtol=1e-11)
