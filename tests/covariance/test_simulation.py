"""Coverage and size where no outside number pins the covariance."""

import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter

import ivframe as iv


def test_quadratic_spectral_errors_cover_under_autocorrelation():
    rng, n, draws = np.random.default_rng(0), 600, 100
    covered = {"robust": 0, iv.HAC(8, kernel="qs"): 0}
    for _ in range(draws):
        z, u, v = lfilter([1], [1, -0.7], rng.normal(size=(3, n)))
        d = z + v + 0.5 * u
        data = pl.DataFrame({"y": d + u, "d": d, "z": z, "t": np.arange(n)})
        for vcov in covered:
            fit = iv.tsls(data, "y ~ [d ~ z]", vcov=vcov, time="t")
            covered[vcov] += abs(fit.coef["d"] - 1) < 1.96 * fit.se["d"]
    naive, hac = covered.values()
    assert naive < 85
    assert 89 <= hac <= 99


@pytest.mark.parametrize("estimator", [iv.gmm, iv.cue])
def test_j_has_its_size_with_clusters_and_probability_weights(estimator):
    rng, clusters, draws = np.random.default_rng(1), 200, 200
    g, p_values = np.repeat(np.arange(clusters), 4), []
    for _ in range(draws):
        z1, z2, z3, u = rng.normal(size=(4, clusters))[:, g] + rng.normal(size=(4, len(g)))
        d = z1 + z2 + z3 + u
        columns = {"y": d + u, "d": d, "z1": z1, "z2": z2, "z3": z3, "g": g}
        data = pl.DataFrame({**columns, "w": rng.uniform(1, 4, len(g))})
        options = {"cluster": "g", "weights": "w", "weight_type": "probability"}
        p_values.append(
            estimator(data, "y ~ [d ~ z1 + z2 + z3]", **options).glance()["j_p_value"][0]
        )
    assert 0.02 <= np.mean(np.array(p_values) < 0.05) <= 0.09
    assert np.mean(p_values) == pytest.approx(0.5, abs=0.05)
