"""Each diagnostic against its row-level definition, under every covariance and weight."""

from functools import cache

import numpy as np
import pytest
from oracles.diagnostics import NaiveTests
from oracles.systems import SIMULTANEOUS, SIMULTANEOUS_SYSTEM, NaiveSystem, system_data
from scipy.linalg import block_diag
from support.helpers import COVARIANCES, IN_TIME, assert_close, assert_same_fit, panel_data
from support.pairwise import in_pairs

import ivframe as iv

DATA = panel_data(periods=30)
MODELS = {
    "one": {"endog": ("d",), "instruments": ("z1", "z2", "z3")},
    "two": {"endog": ("d", "d2"), "instruments": ("z1", "z2", "z3", "z4")},
    "no intercept": {"endog": ("d",), "instruments": ("z1", "z2"), "exog": (), "intercept": False},
    "only an intercept": {"endog": ("d",), "instruments": ("z1", "z3"), "exog": ()},
    "ols": {"endog": (), "instruments": ()},
}
WEIGHTS = {
    "none": {},
    "analytic": {"weights": "w"},
    "frequency": {"weights": "count", "weight_type": "frequency"},
}
CASES = [
    *((model, covariance, "none") for model in ("one", "two") for covariance in COVARIANCES),
    *(
        (model, c, "none")
        for model in ("no intercept", "only an intercept")
        for c in list(COVARIANCES)[:3]
    ),
    *(("two", c, "analytic") for c in ("unadjusted", "robust", "cluster", "bartlett")),
    *(("one", c, "frequency") for c in ("unadjusted", "robust", "cluster", "driscoll-kraay")),
]


def on_kernels(cases, widest):
    """A kernel sees products and not models, so SQL takes each covariance and weight once."""
    distinct = {case[1:]: case for case in sorted(cases, key=lambda case: case[0] == widest)}
    pairs = [*((case, "arrow") for case in cases), *((case, "sql") for case in distinct.values())]
    ids = ["-".join((*case, compute)) for case, compute in pairs]
    return pytest.mark.parametrize(("case", "compute"), pairs, ids=ids)


def fit_of(case, estimator=iv.tsls, **options):
    model, covariance, weights = case
    given = {"exog": ("x1", "x2"), **MODELS[model], **IN_TIME, **COVARIANCES[covariance]}
    estimator = iv.ols if model == "ols" else estimator
    return estimator(DATA, "y", **given, **WEIGHTS[weights], **options)


@cache
def naive_of(case):
    model, covariance, weights = case
    vcov = COVARIANCES[covariance]["vcov"]
    return NaiveTests(DATA, vcov, **MODELS[model], **IN_TIME, **WEIGHTS[weights])


def assert_statistics(result, expected, rtol=1e-8):
    got = dict(result.tidy().drop_nulls("statistic").select("test", "statistic").iter_rows())
    assert list(got) == list(expected)
    assert_close(list(got.values()), list(expected.values()), rtol)


@cache
def tsls_of(case, compute):
    """Its tests share the scan for the reduced forms."""
    return fit_of(case, compute=compute)


every_case = on_kernels(CASES, "two")


@every_case
def test_endogeneity_and_overid(case, compute):
    fit, naive = tsls_of(case, compute), naive_of(case)
    forced = {"force_weights": case[2] == "analytic"}
    assert_statistics(fit.endogeneity(**forced), naive.endogeneity())
    assert_statistics(fit.overid(**forced), naive.overid())
    everything = list(range(naive.p))
    assert_statistics(
        fit.endogeneity(force_nonrobust=True, **forced), naive.durbin_wu_hausman(everything)
    )
    iid = naive_of((case[0], "unadjusted", case[2]))
    assert_statistics(fit.overid(force_nonrobust=True, **forced), iid.overid())
    gmm = fit_of(case, iv.gmm, compute=compute)
    assert_statistics(gmm.endogeneity(**forced), {"c": naive.c(everything)})


@in_pairs
@pytest.mark.parametrize("covariance", ["bartlett", "driscoll-kraay"])
@pytest.mark.parametrize("prewhiten", [0, 1, 3])
def test_prewhitening(covariance, prewhiten, compute, either_size):
    case = ("two", covariance, "none")
    fit, naive = fit_of(case, compute=compute), naive_of(case)
    assert_statistics(fit.endogeneity(prewhiten=prewhiten), naive.endogeneity(prewhiten))
    assert_statistics(fit.overid(prewhiten=prewhiten), naive.overid(prewhiten))


def test_a_subset_of_the_endogenous_regressors():
    case = ("two", "unadjusted", "none")
    result = fit_of(case).endogeneity("d2")
    assert_statistics(result, naive_of(case).durbin_wu_hausman([1]))
    assert result.tidy().select("df", "df_denom").rows() == [(1, None), (1, DATA.height - 6)]
    case = ("two", "cluster", "none")
    for estimator in (iv.gmm, iv.cue):
        assert_statistics(fit_of(case, estimator).endogeneity("d2"), {"c": naive_of(case).c([1])})


@pytest.mark.parametrize("options", [{}, {"fuller": 1}, {"kappa": 0.99}])
def test_after_liml(options):
    case = ("two", "unadjusted", "none")
    excess, n = naive_of(case).liml_kappa() - 1, DATA.height
    expected = {"anderson_rubin": n * excess, "basmann_f": excess * (n - 7) / 2}
    assert_statistics(fit_of(case, iv.liml, **options).overid(), expected)
    robust = fit_of(("two", "robust", "none"), iv.liml, **options)
    assert_statistics(robust.overid(force_nonrobust=True), expected)
    assert_statistics(robust.overid(), {"hansen_j": robust.glance()["j"][0]})


@every_case
def test_first_stage(case, compute):
    stage, naive = tsls_of(case, compute).first_stage(force_nonrobust=True), naive_of(case)
    for j, row in enumerate(stage.tidy().to_dicts()):
        expected = naive.stage(j)
        assert_close([row[name] for name in expected], list(expected.values()), 1e-8)
    expected, row = naive.strength(), stage.glance().row(0, named=True)
    assert_close([row[name] for name in expected], list(expected.values()), 1e-8)
    assert (row["effective_f"] is None) == (naive.p > 1)


@pytest.mark.parametrize(
    "case", [c for c in CASES if c[1] in ("robust", "cluster", "parzen")], ids="-".join
)
def test_the_first_stage_regressions_are_ols_with_the_same_options(case):
    model, covariance, weights = case
    spec, before = MODELS[model], fit_of(case, iv.first_stage)
    assert before.tidy().equals(fit_of(case).first_stage().tidy())
    assert list(before.fits) == list(spec["endog"])
    exog = [*spec.get("exog", ("x1", "x2")), *spec["instruments"]]
    options = {**COVARIANCES[covariance], **WEIGHTS[weights], "intercept": spec.get("intercept")}
    for name, fit in before.fits.items():
        assert_same_fit(fit, iv.ols(DATA, name, exog=exog, **options))


@every_case
def test_weak_robust(case, compute):
    naive = naive_of(case)
    values = dict(zip(MODELS[case[0]]["endog"], (0.4, 0.1), strict=False))
    result = tsls_of(case, compute).weak_robust(values)
    expected, p_value = naive.weak_robust(np.array(list(values.values())))
    assert_statistics(result, expected)
    assert result.tidy()["p_value"][2] == (p_value and pytest.approx(p_value, rel=1e-7, abs=1e-14))


BREAK_CASES = [
    *((model, covariance, "none") for model in ("ols", "one") for covariance in COVARIANCES),
    ("no intercept", "robust", "none"),
    *(("two", c, "analytic") for c in ("unadjusted", "robust", "bartlett")),
    *(("ols", c, "frequency") for c in ("unadjusted", "robust", "cluster")),
]


@in_pairs
@on_kernels([case for case in BREAK_CASES if case[:2] != ("ols", "auto")], "one")
@pytest.mark.parametrize("is_partial", [False, True])
def test_breaks(case, is_partial, compute):
    fit, naive = fit_of(case, compute=compute, small=is_partial), naive_of(case)
    # So few clusters leave a two-way covariance indefinite for all the changes at once.
    tested = sorted({0, len(fit.coef) - 1}) if is_partial or case[1] == "two-way" else None
    terms = tested and [list(fit.coef)[j] for j in tested]
    names = ["wald", "lr"] if case[:2] == ("ols", "unadjusted") else ["wald"]
    expected = dict(zip(names, naive.known_break([1980, 1991], tested, is_partial), strict=False))
    assert_statistics(fit.structural_break([1991, 1980], terms=terms), expected)
    expected, date = naive.unknown_break(0.3, tested, is_partial)
    result = fit.structural_break(trim=0.3, terms=terms)
    assert_statistics(result, {name: x for name, x in expected.items() if name[4:] in names})
    assert result.break_at == date


@in_pairs
@pytest.mark.parametrize("covariance", ["unadjusted", "robust", "two-way", "parzen"])
@pytest.mark.parametrize("is_series", [False, True])
def test_running_sums_cross_batches(covariance, is_series, compute, streamed, tune):
    tune(RUNNING_SUM_BLOCK_CELLS=300)
    data = DATA.with_columns(t=DATA["unit"] * 30 + DATA["t"], unit=0) if is_series else DATA
    options = {**IN_TIME, **COVARIANCES[covariance]}
    result = iv.ols(data, "y ~ x1", compute=compute, **options).structural_break(trim=0.4)
    naive = NaiveTests(data, exog=["x1"], **MODELS["ols"], **options)
    expected, date = naive.unknown_break(0.4, small=True)
    assert_statistics(result, dict(list(expected.items())[: result.tidy().height]))
    assert result.break_at == date


@in_pairs
@pytest.mark.parametrize("vcov", ["unadjusted", "robust", iv.Cluster("g")])
@pytest.mark.parametrize("constrained", [False, True])
def test_hansens_j_after_3sls(vcov, constrained, compute):
    data, constraints = system_data(), "[q1]x1 = [q2]x2" if constrained else None
    fit = iv.reg3(
        data,
        SIMULTANEOUS_SYSTEM,
        instruments="z",
        constraints=constraints,
        vcov=vcov,
        compute=compute,
    )
    imposed = {"R": np.array([[0, 1, 0, 0, -1, 0, 0]]), "q": [0]} if constrained else {}
    naive = NaiveSystem(data, SIMULTANEOUS, instruments=["x1", "x2", "x3", "z"], **imposed)
    Z, first = block_diag(naive.Z, naive.Z), naive.solve(np.eye(len(naive.y)))[0]
    if vcov == "unadjusted":
        s = Z.T @ naive.stacked(naive.sigma(first)) @ Z
    else:
        keys = naive.row if vcov == "robust" else data["g"].to_numpy()[naive.row]
        scores = Z * (naive.y - naive.X @ first)[:, None]
        s = scores.T @ (keys[:, None] == keys) @ scores
    weight = Z @ np.linalg.solve(s, Z.T)
    residual = naive.y - naive.X @ naive.solve(weight)[0]
    assert_statistics(fit.overid(), {"hansen_j": residual @ weight @ residual})
    assert fit.diagnostics().tidy().select("group", "df").rows() == [
        ("independence", 1),
        ("overid", 3 + constrained),
    ]


@pytest.mark.parametrize("model", ["ols", "one"])
def test_a_break_in_slopes_alone(model, compute):
    case = (model, "robust", "none")
    fit = fit_of(case, compute=compute, small=False)
    tested = [1, len(fit.coef) - 1]
    found = fit.structural_break(1985, terms=[list(fit.coef)[j] for j in tested])
    assert_statistics(found, {"wald": naive_of(case).known_break([1985], tested)[0]})
