"""Seeded coverage and size, where no outside number exists."""

import numpy as np
import polars as pl
import pytest

import ivframe as iv

SYSTEM = ["y1 ~ x1", "y2 ~ x2"]


def half_missing(rng, n=2_000):
    x1, x2, e1, other = rng.normal(size=(4, n))
    y2 = np.where(np.arange(n) % 2, np.nan, x2 + 0.9 * e1 + np.sqrt(0.19) * other)
    return pl.DataFrame({"y1": x1 + e1, "y2": y2, "x1": x1, "x2": x2})


def test_gls_covers_and_the_pairwise_method_warns():
    rng, runs = np.random.default_rng(0), 400
    scores = {"gls": [], "pairwise": [], "true": []}
    for _ in range(runs):
        data = half_missing(rng)
        with pytest.warns(iv.IvframeWarning, match='off by up to.*method="gls"'):
            pairwise = iv.suregub(data, SYSTEM)
        gls = iv.suregub(data, SYSTEM, method="gls")
        for name, fit, errors in (
            ("gls", gls, gls.se),
            ("pairwise", pairwise, pairwise.se),
            ("true", pairwise, pairwise.true_se),
        ):
            truth = [0, 1, 0, 1]
            scores[name].append((np.array([*fit.coef.values()]) - truth) / [*errors.values()])
    coverage = {name: (np.abs(z) < 1.96).mean(axis=0) for name, z in scores.items()}
    margin = 3 * np.sqrt(0.95 * 0.05 / runs)
    assert np.abs(coverage["gls"] - 0.95).max() < margin
    assert np.abs(coverage["true"] - 0.95).max() < margin
    assert coverage["pairwise"][1] < 0.8


def test_independence_has_its_size_after_3sls_where_the_plain_statistic_has_not():
    rng, runs, n = np.random.default_rng(0), 400, 500
    ours, plain = [], []
    for _ in range(runs):
        x1, x2, e1, e2 = rng.normal(size=(4, n))
        q1, q2 = np.linalg.solve([[1, -0.4], [0.5, 1]], [x1 + e1, x2 + e2])
        data = pl.DataFrame({"q1": q1, "q2": q2, "x1": x1, "x2": x2})
        fit = iv.reg3(data, ["q1 ~ x1 + q2", "q2 ~ x2 + q1"])
        ours.append(fit.independence().tidy()["p_value"][0] < 0.05)
        plain.append(n * fit.sigma(correlation=True)["q2"][0] ** 2 > 3.841)
    assert abs(np.mean(ours) - 0.05) < 3 * np.sqrt(0.95 * 0.05 / runs)
    assert np.mean(plain) > 0.15
