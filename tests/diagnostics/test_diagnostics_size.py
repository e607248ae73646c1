"""Seeded simulations of size, for the tests that no outside number checks."""

from collections import defaultdict

import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter
from support.weak_tests import weak_tests

import ivframe as iv

RUNS, ROWS = 300, 1_200
MARGIN = 3.3 * np.sqrt(0.05 * 0.95 / RUNS)
MODEL = "y ~ x + [d ~ z1 + z2 + z3]"
OPTIONS = {
    "unadjusted": {},
    "robust": {"vcov": "robust"},
    "cluster": {"cluster": "g"},
    "hac": {"vcov": iv.HAC(8)},
}


def simulated(rng, dependence, strength, endogeneity):
    """Errors and instruments are as dependent as the covariance allows for."""
    draws, groups = rng.normal(size=(8, ROWS)), np.arange(ROWS) % 300
    if dependence == "cluster":
        draws = (draws + rng.normal(size=(8, 300))[:, groups]) / np.sqrt(2)
    if dependence == "hac":
        draws = lfilter([1], [1, -0.55], draws)
    x, z1, z2, z3, z4, v, v2, noise = draws
    spread = 1 if dependence == "unadjusted" else np.sqrt(0.3 + z1**2)
    d = strength * (z1 + z2 + z3) + x + v * spread
    y = 1 + d + x + (endogeneity * v + noise) * spread
    columns = {"y": y, "d": d, "d2": z4 + z1 + v2 + noise, "x": x, "g": groups}
    return pl.DataFrame({**columns, "z1": z1, "z2": z2, "z3": z3, "z4": z4, "t": np.arange(ROWS)})


def assert_sizes(tests, dependence, strength=1.0, endogeneity=0.0, expected=0):
    rng, rejections = np.random.default_rng(1), defaultdict(list)
    for _ in range(RUNS):
        data = simulated(rng, dependence, strength, endogeneity)
        for number, result in enumerate(tests(data, {**OPTIONS[dependence], "time": "t"})):
            table = result if isinstance(result, pl.DataFrame) else result.tidy()
            for name, p_value in zip(table["test"], table["p_value"], strict=True):
                if p_value is not None:
                    rejections[number, name].append(p_value < 0.05)
    sizes = {name: np.mean(each) for name, each in rejections.items()}
    assert len(sizes) == expected
    assert {name: size for name, size in sizes.items() if abs(size - 0.05) > MARGIN} == {}


@pytest.mark.parametrize("dependence", ["robust", "cluster", "hac"])
def test_with_irrelevant_instruments(dependence):
    """`test_weak_robust.py` shows that the sets are what these tests accept."""

    def tests(data, options):
        fit = iv.tsls(data, MODEL, **options)
        rank = fit.first_stage().glance().select(test=pl.lit("kp_lm"), p_value="kp_lm_p_value")
        return weak_tests(fit, 1), rank

    assert_sizes(tests, dependence, strength=0, endogeneity=1.5, expected=4)


def test_the_prewhitened_score_tests():
    def tests(data, options):
        table = iv.tsls(data, MODEL, **options).diagnostics().tidy()
        return table.filter(test="score").iter_slices(1)

    assert_sizes(tests, "hac", expected=2)


def test_the_joint_tests_with_one_regressor_unidentified():
    def tests(data, options):
        fit = iv.tsls(data, "y ~ x + [d + d2 ~ z1 + z2 + z4]", **options)
        return [fit.weak_robust({"d": 1, "d2": 0})]

    assert_sizes(tests, "robust", strength=0, endogeneity=1.5, expected=2)


def test_subsets_and_basmanns_f():
    def tests(data, options):
        model = "y ~ x + [d + d2 ~ z1 + z2 + z3 + z4]"
        subsets = [each(data, model).endogeneity("d") for each in (iv.tsls, iv.gmm)]
        return *subsets, iv.liml(data, model).overid()

    assert_sizes(tests, "unadjusted", expected=5)


@pytest.mark.parametrize("dependence", ["unadjusted", "robust"])
def test_j_after_3sls(dependence):
    def tests(data, options):
        system = ["y ~ x + d", "d ~ x + z1 + z2 + z3"]
        return [iv.reg3(data, system, instruments="z4", **options).overid()]

    assert_sizes(tests, dependence, endogeneity=1, expected=1)


@pytest.mark.parametrize("dependence", ["unadjusted", "robust"])
def test_breaks(dependence):
    def tests(data, options):
        if dependence == "unadjusted":
            fit = iv.ols(data, "y ~ x + d", **options)
        else:
            fit = iv.tsls(data, "y ~ x + [d ~ z2]", **options)
        return fit.structural_break(trim=0.25), fit.structural_break(500)

    assert_sizes(tests, dependence, expected=8 if dependence == "unadjusted" else 4)
