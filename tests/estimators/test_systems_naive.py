"""Systems against the stacked formulas of `oracles/systems.py`."""

import numpy as np
import pytest
from oracles.systems import (
    EQUATIONS,
    SIMULTANEOUS,
    SIMULTANEOUS_SYSTEM,
    SYSTEM,
    NaiveSystem,
    system_data,
)
from scipy.stats import chi2, f
from support.helpers import assert_close, assert_same_covariance, matrix
from support.pairwise import in_pairs

import ivframe as iv

pytestmark = pytest.mark.filterwarnings("ignore:The pairwise method")

FULL, HOLED = system_data(), system_data(holes=0.25)
COVARIANCES = {
    "unadjusted": {},
    "robust": {"vcov": "robust"},
    "cluster": {"cluster": "g"},
    "two-way": {"cluster": ["g", "h"]},
    "hac": {"vcov": iv.HAC(2), "time": "t"},
}
# Across equations, within one, and on one coefficient alone.
CONSTRAINTS = ["[y1]c = [y2]c / 3", "[y1]x1 + [y1]_cons = 2", "[y3]x3 = 1"]
IMPOSED = {
    "R": np.array([[0, 0, 1, 0, 0, -1 / 3, 0, 0], [1, 1, 0, 0, 0, 0, 0, 0], np.eye(8)[7]]),
    "q": np.array([0, 2, 1]),
}


def pair_weights(name, data):
    g, h, t = (data[column].to_numpy() for column in ("g", "h", "t"))
    return {
        "unadjusted": None,
        "robust": np.eye(len(g)),
        "cluster": 1.0 * (g[:, None] == g),
        "two-way": 1.0 * ((g[:, None] == g) | (h[:, None] == h)),
        "hac": np.maximum(1 - np.abs(t[:, None] - t) / 3, 0),
    }[name]


def assert_matches(fit, expected, rtol=1e-9):
    b, covariance, sigma = expected
    assert_close(list(fit.coef.values()), b, rtol)
    varies = np.ix_(*[np.diag(covariance) > 1e-14] * 2)
    assert_same_covariance(matrix(fit.vcov())[varies], covariance[varies], rtol)
    assert_same_covariance(matrix(fit.sigma()), sigma, rtol)


@in_pairs
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("method", ["pairwise", "gls"])
def test_suregub(method, covariance, weights, compute, either_patterns):
    options = {**COVARIANCES[covariance], "weights": weights, "compute": compute}
    fit = iv.suregub(HOLED, SYSTEM, method=method, **options)
    naive = NaiveSystem(HOLED, EQUATIONS, weights=weights)
    assert_matches(fit, naive.fit(method, vcov=pair_weights(covariance, HOLED)))
    assert fit.glance()["nobs"].to_list() == naive.seen.sum(axis=0).tolist()
    assert fit.glance()["n_dropped"].to_list() == (~naive.seen).sum(axis=0).tolist()
    if covariance == "unadjusted":
        assert_close(list(fit.true_se.values()), np.sqrt(np.diag(naive.true_covariance)))


@in_pairs
@pytest.mark.parametrize("covariance", ["unadjusted", "cluster"])
@pytest.mark.parametrize("method", ["pairwise", "gls"])
def test_suregub_with_constraints(method, covariance, compute, streamed, either_patterns):
    options = {**COVARIANCES[covariance], "constraints": CONSTRAINTS, "compute": compute}
    fit = iv.suregub(HOLED, SYSTEM, method=method, **options)
    naive = NaiveSystem(HOLED, EQUATIONS, **IMPOSED)
    assert_matches(fit, naive.fit(method, vcov=pair_weights(covariance, HOLED)))
    assert fit.tidy().row(-1)[2:6] == (1.0, 0.0, None, None)


@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4), (3, 0, 4, 2, 1)])
def test_each_variance_is_overwritten_as_in_the_published_loop(order):
    five = [*EQUATIONS.items(), ("z", ["x2"]), ("w", ["x1"])]
    equations = dict(five[i] for i in order)
    fit = iv.suregub(HOLED, [" ".join([y, *x]) for y, x in equations.items()])
    assert_matches(fit, NaiveSystem(HOLED, equations).fit("pairwise"))


@in_pairs
@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize(("iterate", "dfk"), [(False, False), (False, True), (True, True)])
def test_sureg(iterate, dfk, constrained, covariance, compute):
    options = {**COVARIANCES[covariance], "constraints": CONSTRAINTS if constrained else None}
    fit = iv.sureg(FULL, SYSTEM, iterate=iterate, dfk=dfk, weights="w", compute=compute, **options)
    naive = NaiveSystem(FULL, EQUATIONS, weights="w", **(IMPOSED if constrained else {}))
    pairs = pair_weights(covariance, FULL)
    expected = naive.fit(dfk=dfk, iterations=15 if iterate else 1, vcov=pairs)
    assert_matches(fit, expected, 1e-7 if iterate else 1e-9)


@in_pairs
@pytest.mark.parametrize("covariance", ["unadjusted", "robust", "cluster"])
@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize(("method", "iterate"), [("3sls", False), ("3sls", True), ("2sls", False)])
def test_reg3(method, iterate, constrained, covariance, compute, either_size):
    options = {**COVARIANCES[covariance], "method": method, "iterate": iterate, "small": False}
    imposed = {"R": np.array([[0, 1, 0, 0, -1, 0, 0]]), "q": [0]} if constrained else {}
    constraints = "[q1]x1 = [q2]x2" if constrained else None
    fit = iv.reg3(
        FULL,
        SIMULTANEOUS_SYSTEM,
        instruments="z",
        constraints=constraints,
        compute=compute,
        **options,
    )
    naive = NaiveSystem(FULL, SIMULTANEOUS, instruments=["x1", "x2", "x3", "z"], **imposed)
    pairs, steps = pair_weights(covariance, FULL), 25 if iterate else 1
    expected = naive.fit(method, dfk=method == "2sls", iterations=steps, vcov=pairs)
    assert_matches(fit, expected, 1e-7 if iterate else 1e-9)


@pytest.mark.parametrize("constrained", [False, True])
def test_iterated_gls_maximises_the_likelihood(constrained, compute, either_patterns):
    constraints = CONSTRAINTS if constrained else None
    fit = iv.suregub(
        HOLED, SYSTEM, method="gls", iterate=True, constraints=constraints, compute=compute
    )
    naive = NaiveSystem(HOLED, EQUATIONS, **(IMPOSED if constrained else {}))
    b, sigma = np.array(list(fit.coef.values())), matrix(fit.sigma())
    assert_close(b, naive.solve(np.linalg.inv(naive.stacked(sigma)))[0])
    best = naive.log_likelihood(b, sigma)
    assert fit.history["objective"][-1] == pytest.approx(-best, rel=1e-12)
    for i, j in zip(*np.triu_indices(3), strict=True):
        step = np.zeros((3, 3))
        step[i, j] = step[j, i] = 1e-4
        up, down = (naive.log_likelihood(b, sigma + sign * step) for sign in (1, -1))
        assert max(up, down) < best
        assert abs(up - down) / 2e-4 < 1e-4


def test_the_likelihood_converges_quickly_when_nearly_all_of_an_equation_is_missing():
    data = system_data(n=2_000)
    sparse = data.with_columns(data["y1"].scatter(range(60, 2_000), None))
    assert iv.suregub(sparse, SYSTEM, method="gls", iterate=True).history.height < 60


@pytest.mark.parametrize("small", [False, True])
def test_the_statistics_of_each_equation(small):
    fit = iv.suregub(HOLED, SYSTEM, method="gls", small=small)
    naive = NaiveSystem(HOLED, EQUATIONS)
    b, covariance, _ = naive.fit()
    df = naive.seen.sum() - len(b)
    for i, (row, slopes) in enumerate(
        zip(fit.glance().to_dicts(), ([1, 2], [4, 5], [7]), strict=True)
    ):
        y, q = naive.y[naive.equation == i], len(slopes)
        rss = np.nansum(naive.residuals(b)[:, i] ** 2)
        wald = b[slopes] @ np.linalg.solve(covariance[np.ix_(slopes, slopes)], b[slopes])
        assert_close([row["rss"], row["r2"]], [rss, 1 - rss / (len(y) * y.var())])
        assert_close(row["rmse"] ** 2, rss / (len(y) - small * (q + 1)))
        assert_close(row["wald"], wald / q if small else wald)
        assert_close(
            row["wald_p_value"], f.sf(wald / q, q, df) if small else chi2.sf(wald, q), 1e-7
        )
        assert (row["df_resid"], row["wald_df"], row["n_params"]) == (df, q, q + 1)


@pytest.mark.parametrize("method", ["pairwise", "gls"])
@pytest.mark.parametrize("data", [FULL, HOLED], ids=["balanced", "unbalanced"])
def test_breusch_pagan(data, method):
    naive = NaiveSystem(data, EQUATIONS)
    sigma, shared = naive.fit()[2], naive.seen.T.astype(int) @ naive.seen
    expected = np.triu(shared * sigma**2 / np.outer(np.diag(sigma), np.diag(sigma)), 1).sum()
    row = iv.suregub(data, SYSTEM, method=method).independence().tidy().row(0)
    p_value = pytest.approx(chi2.sf(expected, 3))
    assert row == ("breusch_pagan", pytest.approx(expected, rel=1e-10), 3, None, p_value)
