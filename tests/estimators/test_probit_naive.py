"""The probit against its likelihood on the rows, numerical derivatives and statsmodels."""

from functools import cache

import duckdb
import mpmath
import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from oracles.linear import survey_linkage
from oracles.probit import MODELS, NaiveProbit, derivatives
from scipy.stats import norm
from support.helpers import assert_close, assert_same_covariance, matrix
from support.probits import DATA, each_model, fitted, statistics

import ivframe as iv
from ivframe.estimators.likelihood.probit.likelihood import ProbitLikelihood, tails


@pytest.mark.parametrize(("p", "q"), [(0, 0), (0, 2), (1, 0), (2, 0), (3, 2)])
@pytest.mark.parametrize("seed", range(3))
def test_the_score_and_hessian_at_random_points(p, q, seed):
    rng, n, count = np.random.default_rng(seed), 80, 4 if p else 0
    likelihood = ProbitLikelihood(p, 3, q, count, float(n))
    columns = np.sqrt(n) * np.linalg.qr(rng.normal(size=(n, p + 3 + q + count)))[0]
    values = np.vstack([columns.T, rng.integers(2, size=n)])
    theta = likelihood.profiled(rng.normal(0, 0.5, likelihood.n_conditional))
    theta[likelihood.n_conditional :] *= rng.uniform(0.5, 2, p * (p + 1) // 2)

    def evaluated(point):
        return likelihood.evaluation(point, likelihood.sums(point, values, np.ones(n)))

    found = evaluated(theta)
    expected = {
        "gradient": derivatives(lambda point: evaluated(point).loglik, theta, 1e-6),
        "information": -derivatives(lambda point: evaluated(point).gradient, theta, 1e-6),
    }
    for name, numerical in expected.items():
        scale = np.abs(numerical).max()
        np.testing.assert_allclose(getattr(found, name), numerical, rtol=0, atol=1e-7 * scale)
    scores = likelihood.scores(likelihood.split(theta), values)
    np.testing.assert_allclose(scores.sum(axis=1), found.gradient, rtol=1e-10, atol=1e-9)


@pytest.mark.parametrize("v", [-1e9, -2e4, -900.0, -40.0, -24.0, -3.0, 0.0, 5.0, 45.0])
def test_far_in_the_tails(v):
    with np.errstate(all="ignore"):
        found = np.ravel(tails(np.array([v]), np.ones(1)))
    with mpmath.workdps(60):
        mills = mpmath.npdf(v) / mpmath.ncdf(v)
        expected = [float(x) for x in (mpmath.log(mpmath.ncdf(v)), mills, mills * (mills + v))]
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-300)


@cache
def naive_information(name):
    w = (DATA["w"] / DATA["w"].mean()).to_numpy()
    return -NaiveProbit(fitted(name, weights="w"), DATA).hessian(w)


@each_model
def test_the_maximum_and_every_covariance(name, either_size):
    fit = fitted(name, weights="w")
    naive, w = NaiveProbit(fit, DATA), (DATA["w"] / DATA["w"].mean()).to_numpy()
    scores, row = naive.scores(), fit.glance().row(0, named=True)
    assert np.abs(w @ scores * list(fit.se.values())).max() < 1e-5
    conditional, marginal = (w @ part for part in naive.parts(naive.theta))
    assert_close([row["loglik"], row["loglik_conditional"]], [conditional + marginal, conditional])
    assert_close(row["loglik_marginal"] or 0, marginal)
    assert_close(row["bic"], len(naive.theta) * np.log(DATA.height) - 2 * row["loglik"])

    bread, weighted = np.linalg.inv(naive_information(name)), scores * w[:, None]
    g, h = (DATA[key].to_numpy()[:, None] == DATA[key].to_numpy() for key in "gh")
    survey = iv.Survey("h", "kind")
    links = {
        "robust": np.eye(DATA.height),
        iv.Cluster("g"): g,
        iv.Cluster("g", "h"): g | h,
        survey: survey_linkage(DATA, survey)[0],
    }
    expected = {"opg": np.linalg.inv(scores.T @ weighted), "hessian": bread}
    expected |= {vcov: bread @ weighted.T @ x @ weighted @ bread for vcov, x in links.items()}
    for vcov, covariance in expected.items():
        assert_same_covariance(
            matrix(fitted(name, weights="w", vcov=vcov).vcov()), covariance, 1e-5
        )


def test_against_statsmodels():
    frame, model = DATA.to_pandas(), "y ~ x1 + x2 + kind"
    reference = smf.probit(model, frame).fit(disp=False, tol=1e-12)
    fit = iv.probit(DATA, model, vcov="hessian")
    order = ["Intercept", "x1", "x2", "kind[T.b]", "kind[T.c]"]
    assert_close(list(fit.coef.values()), reference.params[order])
    assert_close(list(fit.se.values()), reference.bse[order])
    assert_close(fit.glance().select("loglik", "aic").row(0), [reference.llf, reference.aic])
    effects, ours = reference.get_margeff(), fit.margins(dydx=["x1", "x2"]).tidy()
    assert_close(ours["estimate"], effects.margeff[-2:])
    assert_close(ours["std_error"], effects.margeff_se[-2:], 1e-6)


@pytest.mark.parametrize(
    ("options", "factor"), [({"vcov": "robust"}, 600 / 599), ({"cluster": "h"}, 40 / 39)]
)
def test_small_gives_statas_factor(options, factor):
    plain, small = (fitted("iv", small=each, **options) for each in (False, True))
    assert_same_covariance(matrix(small.vcov()), factor * matrix(plain.vcov()))
    assert small.test("[y]d").tidy()["df_denom"].item() == (39 if "cluster" in options else 589)


def test_the_two_step_likelihood_is_rivers_and_vuongs():
    frame = DATA.to_pandas()
    for name in ("d", "d2"):
        frame[f"{name}_residual"] = smf.ols(f"{name} ~ x1 + x2 + z1 + z2 + z3", frame).fit().resid
    second = smf.probit("y ~ x1 + x2 + d + d2 + d_residual + d2_residual", frame).fit(disp=False)
    assert_close(fitted("both").glance()["loglik_two_step"], second.llf)


def test_the_cragg_donald_statistic_is_known_before_the_fit():
    fit, before = fitted("both"), iv.first_stage(DATA, MODELS["both"][0])
    assert_close(fit.glance()["min_eigenvalue"], before.glance()["min_eigenvalue"])
    assert fit.first_stage().tidy().equals(before.tidy())


@each_model
def test_the_score_tests(name):
    fit = fitted(name)
    naive = NaiveProbit(fit, DATA)
    t, shrink = naive.t(naive.theta), np.exp(-naive.index(naive.theta, "lnsigma"))
    test, added = "normality", np.column_stack([2 + t**2, t * (3 + t**2)])
    if naive.endogenous:
        test, added = "overid", (DATA["z1"].to_numpy() * shrink)[:, None]
    extra = derivatives(lambda c: sum(naive.parts(naive.theta, added @ c)), np.zeros(len(added.T)))
    scores = np.hstack([naive.scores(), extra])
    rss = np.linalg.lstsq(scores, np.ones(DATA.height))[1].item()
    assert_close(statistics(fit)[test], DATA.height - rss, 1e-4)


@each_model
def test_predictions(name):
    fit = fitted(name)
    naive, new = NaiveProbit(fit, DATA), DATA.with_columns(pl.col("x1") * 12)
    far, theta = NaiveProbit(fit, new), naive.theta
    expected = {
        "pr": norm.cdf(far.t(theta)),
        "xb": far.index(theta, "y"),
        "sigma": np.exp(far.index(theta, "lnsigma")),
        "loglik": far.loglik(theta),
    }
    for statistic, values in expected.items():
        sql = duckdb.sql(f"SELECT {fit.to_sql(statistic)} AS p FROM new").pl()["p"]
        by_expression = new.with_columns(p=fit.expr(statistic))["p"]
        for found in (fit.predict(new, statistic), by_expression, sql):
            np.testing.assert_allclose(found, values, rtol=1e-10, atol=1e-300)
    assert (
        np.abs(duckdb.sql(f"SELECT {fit.to_sql()} FROM new").pl()[:, 0] - expected["pr"]).max()
        < 1e-13
    )
    assert fit.predict().equals(fit.predict(DATA.drop("y", "z1", "z2", "z3")))
    assert fit.predict(statistic="sample").all()
    for d in naive.endogenous:
        residuals = fit.predict(statistic="first_stage_residuals", equation=d)
        assert_close(residuals, DATA[d] - naive.index(theta, d))

    scores = fit.predict(statistic="scores")
    rebuilt = [
        scores[term] if own == "ancillary" else scores[own] * DATA.get_column(term, default=1.0)
        for own, term in naive.names
    ]
    np.testing.assert_allclose(np.column_stack(rebuilt), naive.scores(), rtol=1e-4, atol=1e-5)


def test_scores_in_gretls_parameters_rebuild_the_covariance():
    fit = fitted("both", compat="hip")
    scores = fit.predict(statistic="scores")
    rebuilt = np.column_stack(
        [
            scores[term] if own == "ancillary" else scores[own] * DATA.get_column(term, default=1.0)
            for own, term in fit.tidy().select("equation", "term").rows()
        ]
    )
    assert scores.columns[-5:] == ["psi[d]", "psi[d2]", "C[d,d]", "C[d2,d]", "C[d2,d2]"]
    assert_same_covariance(matrix(fit.vcov()), np.linalg.inv(rebuilt.T @ rebuilt), 1e-8)


@each_model
def test_marginal_effects_include_the_variance_equation(name):
    fit = fitted(name, weights="w")
    theta, w = NaiveProbit(fit, DATA).theta, DATA["w"].to_numpy()

    def mean(at, x1):
        return np.average(norm.cdf(NaiveProbit(fit, DATA.with_columns(x1=x1)).t(at)), weights=w)

    cases = {
        fit.margins(at={"x1": 1}): lambda at: mean(at, 1.0),
        fit.margins(dydx="x1"): lambda at: (
            (mean(at, DATA["x1"] + 1e-4) - mean(at, DATA["x1"] - 1e-4)) / 2e-4
        ),
    }
    for found, function in cases.items():
        gradient = derivatives(function, theta)
        expected = function(theta), np.sqrt(gradient @ matrix(fit.vcov()) @ gradient)
        assert_close(found.tidy().select("estimate", "std_error").row(0), expected, 1e-6)


def test_margins_of_a_factor_that_is_only_in_the_variance_equation():
    fit = iv.probit(DATA, "y ~ x1 + x2", het="kind")
    means = [fit.predict(DATA.with_columns(kind=pl.lit(level))).mean() for level in "abc"]
    assert_close(fit.margins("kind").tidy()["estimate"], means)
    assert_close(fit.margins(dydx="kind").tidy()["estimate"], np.subtract(means[1:], means[0]))
    assert fit.predict(DATA.with_columns(kind=pl.lit("new"))).null_count() == DATA.height


def test_design_effects_are_one_in_a_simple_random_sample():
    assert_close(fitted("both", vcov=iv.Survey()).design_effects().tidy()["deff"], 1.0, 1e-7)
