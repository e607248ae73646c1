"""What a probit refuses, and how it says so."""

import numpy as np
import polars as pl
import pytest
from oracles.probit import MODELS, probit_data
from support.pairwise import in_pairs

import ivframe as iv

Y, X1, X2, H = map(pl.col, ("y", "x1", "x2", "h"))
DATA = probit_data().with_columns(
    one=1,
    zero=0,
    high=X1 > 0,
    low=X1 <= 0,
    sure=(Y == 1) & (H < 2),
    once=pl.int_range(pl.len()) == 5,
    above=pl.when(Y == 1).then(X2.clip(0)).otherwise(X2.clip(None, 0)),
    level=pl.when((Y == 0) & (H < 3)).then(pl.lit("A")).otherwise("kind"),
    joint=X1 + X2 > 0,
    exact=pl.col("z1") + X1,
    lnsigma=Y,
)


@pytest.fixture(params=["held", "scanned"])
def either_way(request, tune):
    """As `not_held`, without its tiny batches: a failure can take hundreds of scans."""
    if request.param == "scanned":
        tune(MOST_SUBSAMPLE_CELLS=1_000)


@in_pairs
@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("count ~ x1", "'count' of a probit must be 0 and 1"),
        ("I(2 * y - 1) ~ x1", "must be 0 and 1"),
        ("I(y + 1e-12) ~ x1", "must be 0 and 1"),
        ("one ~ x1", "'one' never varies: it is 1"),
        ("zero ~ x1", "'zero' never varies: it is 0"),
        ("high ~ x2 + x1", r"perfectly by 'x1' \(complete"),
        ("high ~ x2 + low", "perfectly by 'low'"),
        ("joint ~ s + x1 + x2", r"combination of 'x.', 'x.' \(complete"),
        ("y ~ x1 + sure", r"perfectly by 'sure' \(quasi"),
        ("y ~ x1 + I(1e9 * sure) + s", r"perfectly by 'I\(1e9 \* sure\)' \(quasi"),
        ("y ~ once + x1", "perfectly by 'once'"),
        ("y ~ x1 + above", "perfectly by 'above'"),
        ("y ~ x1 + level", r"perfectly by a combination of 'level\["),
        ("y ~ x1 + sure + [d ~ z1 + z2]", "perfectly by 'sure'"),
    ],
)
@pytest.mark.parametrize("het", [None, "z3"])
def test_outcomes_that_cannot_be_fitted(model, message, het, either_way):
    with pytest.raises(iv.DataError, match=message):
        iv.probit(DATA, model, het=het)


@pytest.mark.parametrize("options", [{"tol": 0.1}, {"start": {"sure": 50}}])
def test_separation_is_not_hidden_by_the_options(options):
    with pytest.raises(iv.DataError, match="'sure'"):
        iv.probit(DATA, "y ~ x1 + sure", **options)


@pytest.mark.parametrize("het", ["1", "1 + s", ["s", "_cons"], "one", "high + low", "C(one)"])
def test_a_constant_in_the_variance_equation(het):
    with pytest.raises(iv.DataError, match="cannot have a constant"):
        iv.probit(DATA, "y ~ x1 + x2", het=het)


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        ("y ~ x1 + [d + d2 ~ z1]", {}, iv.IdentificationError, "too few instruments"),
        ("y ~ x1 + [exact ~ z1]", {}, iv.IdentificationError, "'exact' exactly"),
        ("y ~ x1 + [d ~ z1]", {"het": "I(d^2)"}, iv.FormulaError, "must be exogenous"),
        ("y ~ x1", {"het": "y"}, iv.FormulaError, "must be exogenous"),
        ("y ~ x1", {"het": "ss"}, iv.FormulaError, "Did you mean 's'"),
        ("lnsigma ~ x1", {}, iv.FormulaError, "Rename"),
        ("y ~ x1", {"compute": "sql"}, iv.IvframeError, "SQL cannot"),
        ("y ~ x1", {"vcov": "unadjusted"}, iv.IvframeError, "'opg', 'hessian'"),
        ("y ~ x1", {"vcov": iv.HAC(2)}, iv.IvframeError, "'opg', 'hessian'"),
        ("y ~ x1", {"vcov": "opg", "cluster": "g"}, iv.IvframeError, "only one"),
        ("y ~ x1", {"compat": "stata"}, iv.IvframeError, "'hip'"),
        ("y ~ x1", {"start": {"x3": 1}}, iv.IvframeError, "no coefficient"),
        ("y ~ x1", {"start": [1]}, iv.IvframeError, "one value for each"),
        ("y ~ x1", {"start": [1, 1e200]}, iv.IvframeError, "start="),
        ("y ~ [d ~ z1]", {"start": {"[ancillary]rho[d]": 1.2}}, iv.IvframeError, "parameter space"),
        ("y ~ [d ~ z1]", {"start": {"[ancillary]sd[d]": -1}}, iv.IvframeError, "parameter space"),
        ("y ~ x1 + x2", {"het": "I(s + 1e5)"}, iv.DataError, "far from zero"),
    ],
)
def test_refusals(model, options, error, message):
    with pytest.raises(error, match=message):
        iv.probit(DATA, model, **options)


def test_too_few_rows():
    with pytest.raises(iv.IdentificationError, match="too few rows"):
        iv.probit(DATA.head(12), MODELS["both"][0])


def test_a_binary_endogenous_regressor_warns():
    with pytest.warns(iv.IvframeWarning, match="only two values.*continuous"):
        iv.probit(DATA, "y ~ x1 + [I(5 + 3 * (d > 0)) + d2 ~ z1 + z3]")


def test_running_out_of_iterations(either_way):
    with pytest.raises(iv.ConvergenceError, match="max_iter=") as caught:
        iv.probit(DATA, MODELS["both"][0], het="s", max_iter=2)
    assert caught.value.history.height == 2
    assert list(caught.value.last_iterate) == list(iv.probit(DATA, MODELS["both"][0], het="s").coef)
    assert np.isfinite(list(caught.value.last_iterate.values())).all()


@pytest.mark.parametrize(
    ("outcome", "model"),
    [
        (pl.when(H < 8).then(X1 > 0).otherwise(Y), "y ~ 0 + x1"),  # no error in those rows
        (pl.when(H < 8).then(1 - Y).otherwise(Y), "y ~ 0 + x1"),  # nothing but error
        (Y, "y ~ I(h < 8)"),  # the variance cannot be told from the mean
    ],
)
def test_a_variance_without_an_estimate(outcome, model, either_way):
    with pytest.raises(iv.ConvergenceError, match="het="):
        iv.probit(DATA.with_columns(y=outcome), model, het="I(h < 8)")


def test_a_correlation_of_one():
    data = DATA.with_columns(d=pl.col("z1") + pl.col("z2") + X2, y=X2 > 0)
    with pytest.raises(iv.IvframeError, match=r"residual of 'd'|correlation"):
        iv.probit(data, "y ~ [d ~ z1 + z2]")


def test_what_does_not_apply_afterwards():
    fit = iv.probit(DATA, MODELS["both"][0], het="s")
    calls = {
        "belong to linear": lambda: fit.predict(lower=0),
        "not one of": lambda: fit.predict(statistic="residuals"),
        "Name one of 'd', 'd2'": lambda: fit.predict(statistic="first_stage_residuals"),
        "whole model": lambda: fit.margins(equation="d"),
        "use predict": lambda: iv.forecast(fit, DATA, 1),
        "more instruments": lambda: iv.probit(DATA, "y ~ [d ~ z1]").overid(),
        "needs an endogenous": lambda: iv.probit(DATA, "y ~ x1").endogeneity(),
        "needs the rows": lambda: iv.probit(iv.moments(DATA, ["y", "x1"]), "y ~ x1"),
    }
    for message, call in calls.items():
        with pytest.raises(iv.IvframeError, match=message):
            call()
