"""What a system does with input that it cannot fit as given."""

import tempfile

import numpy as np
import polars as pl
import pytest
from oracles.systems import SIMULTANEOUS_SYSTEM, SYSTEM, system_data
from support.helpers import assert_same_fit
from support.systems import IN_UNITS, every_estimator, long_table

import ivframe as iv

FULL = system_data()
EARLY = pl.col("t") < 60


def only(column, rows):
    return pl.when(rows).then(column).alias(column)


@pytest.mark.parametrize("method", ["pairwise", "gls"])
def test_equations_that_share_no_row(method, compute, either_patterns):
    data = FULL.with_columns(only("y1", EARLY), only("y3", ~EARLY))
    with pytest.raises(iv.DataError, match=r"'y1' and 'y3' share no row.*Leave one"):
        iv.suregub(data, SYSTEM, method=method, compute=compute)
    with pytest.raises(iv.DataError, match="'y1', 'y2', 'y3' share no row; suregub"):
        iv.sureg(data, SYSTEM, compute=compute)


@pytest.mark.parametrize("rows", [0, 1, 3])
@pytest.mark.parametrize("second", ["y2 ~ x2 + c", "y2 ~ x2 + c + kind"])
def test_an_equation_with_too_few_rows(rows, second, compute):
    data = FULL.with_columns(only("y2", pl.col("t") < rows))
    with pytest.raises(iv.DataError, match=r"equation 'y2' has (no|too few) rows.*Leave"):
        iv.suregub(data, ["y1 ~ x1", second], compute=compute)


@pytest.mark.parametrize("method", ["pairwise", "gls"])
def test_a_pairwise_sigma_that_is_not_positive_definite(method):
    # a goes with b, b with c, and c against a, each on its own third of the rows.
    rng, third = np.random.default_rng(0), pl.col("t") // 40
    a, b, c = (
        pl.col("z") + pl.Series(0.8 * rng.normal(size=120)),
        pl.col("z"),
        pl.col("z") + pl.col("x3") * 0.8,
    )
    data = FULL.with_columns(
        a=pl.when(third == 0).then(a).when(third == 2).then(-a),
        b=pl.when(third < 2).then(b),
        c=pl.when(third > 0).then(c),
    )
    with pytest.raises(
        iv.DataError, match=r"of 'a', 'b'(, 'c')? is not positive definite.*iterate"
    ):
        iv.suregub(data, ["a ~ x1", "w ~ x1", "b ~ x1", "c ~ x1"], method=method)


def test_maximum_likelihood_is_the_way_out_of_such_a_sigma():
    # The shared rows have the largest errors, so their covariance exceeds what the variances allow.
    data = FULL.with_columns(
        a=pl.col("z"), b=pl.when(pl.col("z").abs() > 1).then(pl.col("z") + pl.col("x3") / 3)
    )
    with pytest.raises(iv.DataError, match="not positive definite"):
        iv.suregub(data, ["a ~ 1", "b ~ 1"], method="gls")
    fit = iv.suregub(data, ["a ~ 1", "b ~ 1"], method="gls", iterate=True)
    assert 0.9 < fit.sigma(correlation=True)["b"][0] < 1


@every_estimator
def test_shares_that_sum_to_one_and_identities(estimator):
    data = FULL.with_columns(rest=1 - pl.col("y1") - pl.col("y2"), twice=2 * pl.col("x1"))
    with pytest.raises(iv.DataError, match=r"'y1', 'y2', 'rest' are collinear.*Leave one"):
        estimator(data, "(y3 x3) (y1 y2 rest = x1 x2)")
    with pytest.raises(iv.DataError, match="'twice' fits perfectly"):
        estimator(data, ["y1 ~ x1", "twice ~ x1"])


@every_estimator
def test_a_collinear_term_is_omitted_as_if_never_given(estimator):
    data = FULL.with_columns(twice=2 * pl.col("x2"))
    with pytest.warns(iv.IvframeWarning, match="Omitted because of collinearity: 'twice'") as seen:
        fit = estimator(data, ["y1 ~ x1", "y2 ~ x2 + twice"])
    assert seen[0].filename != iv.__file__
    assert fit.omitted == ["[y2]twice"]
    assert_same_fit(fit, estimator(data, ["y1 ~ x1", "y2 ~ x2"]))
    with pytest.raises(iv.FormulaError, match="omitted as collinear"):
        fit.test("[y2]twice = 1")


def test_reg3_reports_a_redundant_instrument_but_not_one_that_equations_share():
    data = FULL.with_columns(again=pl.col("z") + 10, sum=pl.col("x1") + pl.col("x2"))
    system = [*SIMULTANEOUS_SYSTEM, "y1 ~ sum"]
    with pytest.warns(iv.IvframeWarning, match="collinearity: 'again'"):
        fit = iv.reg3(data, system, instruments=["z", "again"])
    assert_same_fit(fit, iv.reg3(data, system, instruments="z"))


def test_infinity_costs_only_its_own_equation_the_row(compute):
    data = FULL.with_columns(x1=pl.when(pl.col("t") == 0).then(np.inf).otherwise("x1"))
    with pytest.warns(iv.IvframeWarning, match="Dropped 1 row where 'x1' is infinite"):
        fit = iv.suregub(data, SYSTEM, compute=compute)
    assert fit.glance()["nobs"].to_list() == [119, 120, 120]


def test_redundant_constraints_are_dropped():
    needed = ["[y1]c = [y2]c", "[y2]c = [y3]x3"]
    fit = iv.sureg(FULL, SYSTEM, small=True, constraints=[*needed, "0.1 * [y1]c = [y3]x3 / 10"])
    assert_same_fit(fit, iv.sureg(FULL, SYSTEM, small=True, constraints="[y1]c = [y2]c = [y3]x3"))
    assert fit.glance()["df_resid"][0] == 3 * 120 - 6
    assert "follows from the others" in str(fit)


def test_constraints_may_fix_every_coefficient():
    fit = iv.sureg(
        FULL, ["y1 ~ 1", "y2 ~ 1"], constraints="[y1]_cons = [y2]_cons = 3", vcov="robust"
    )
    assert (list(fit.coef.values()), list(fit.se.values())) == ([3, 3], [0, 0])


@pytest.mark.parametrize(
    ("estimator", "system", "options", "message"),
    [
        (iv.sureg, SYSTEM, {"constraints": ["[y1]c = 1", "2 * [y1]c = 3"]}, "contradicts"),
        (iv.sureg, SYSTEM, {"constraints": "[y1]c - [y1]c = 1"}, "contradicts"),
        (iv.sureg, SYSTEM, {"constraints": "[y1]c * x1 = 1"}, "must be linear"),
        (iv.sureg, SYSTEM, {"constraints": "[y1]xx1 = 1"}, "Did you mean 'x1'"),
        (iv.sureg, SYSTEM, {"constraints": [1]}, "constraints= takes one or more texts"),
        (iv.sureg, SYSTEM, {"tol": 1e-3}, "need iterate=True"),
        (iv.sureg, SYSTEM, {"endog": "x1"}, "Use reg3"),
        (iv.sureg, SYSTEM, {"exog": "x1"}, "reg3 takes instruments="),
        (iv.sureg, SYSTEM, {"vcov": iv.HAC("auto"), "time": "t"}, "Give a number of lags"),
        (iv.sureg, ["y1 ~ [x1 ~ z]", "y2 ~ x2"], {}, "Use reg3"),
        (iv.sureg, ["y1 ~ x1", "y1 ~ x2"], {}, "both called 'y1'. Name them in a dict"),
        (iv.sureg, [], {}, "no equation"),
        (iv.sureg, [["y1 ~ x1"]], {}, "list of formulas"),
        (iv.sureg, "(y1 x1) y2 x2", {}, "another equation in parentheses"),
        (iv.sureg, "(y1 x1) ()", {}, "empty"),
        (iv.sureg, "(y1 x1, robust)", {}, "only option"),
        (iv.sureg, "(a: y1 y2 = x1)", {}, "One name"),
        (iv.sureg, "y1 ~ x1", {"panel": "g"}, "needs time="),
        (iv.suregub, SYSTEM, {"iterate": True}, 'needs method="gls"'),
        (iv.suregub, SYSTEM, {"method": "GLS"}, "Did you mean 'gls'"),
        (iv.suregub, SYSTEM, {"dfk": True}, "no option dfk="),
        (iv.reg3, ["q1 ~ x1 + q2", "q2 ~ x1 + q1"], {}, "'q1': There are too few instruments"),
        (iv.reg3, SIMULTANEOUS_SYSTEM, {"instruments": "log(q2)"}, "cannot be an instrument"),
        (iv.reg3, SIMULTANEOUS_SYSTEM, {"endog": "xx1"}, "Did you mean 'x1'"),
        (iv.tsls, SYSTEM, {}, "use sureg, suregub or reg3"),
    ],
)
def test_a_mistake_is_named(estimator, system, options, message):
    with pytest.raises(iv.IvframeError, match=message):
        estimator(FULL, system, **options)


def test_an_endogenous_variable_that_no_equation_uses():
    with pytest.warns(iv.IvframeWarning, match="endog= names 'z'"):
        iv.reg3(FULL, SIMULTANEOUS_SYSTEM, endog="z")


def test_an_iteration_that_does_not_converge():
    with pytest.raises(iv.ConvergenceError, match="max_iter=2") as caught:
        iv.sureg(FULL, SYSTEM, iterate=True, max_iter=2)
    assert (caught.value.history.height, len(caught.value.last_iterate)) == (2, 8)


def test_one_equation_has_no_test_of_independence():
    with pytest.raises(iv.IvframeError, match="at least two equations"):
        iv.suregub(FULL, "y1 ~ x1").independence()


def test_tests_across_equations_after_2sls_warn():
    fit = iv.reg3(FULL, SIMULTANEOUS_SYSTEM, method="2sls")
    fit.test("[q2]x2 = [q2]x3")
    fit.lincom("x1", "x2")
    for method in (fit.test, fit.lincom):
        with pytest.warns(iv.IvframeWarning, match="takes the equations to be uncorrelated"):
            method("x1 - x2")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: pl.concat([d, d.filter(t=7, unit=10)]), {}, "period 7 where 'unit' is 10"),
        (lambda d: d.with_columns(t=1), {}, "repeats the period 1"),
        (lambda d: d, {"cluster": "unit"}, "'unit' differs between units"),
        (lambda d: d.with_columns(w="unit"), {"weights": "w"}, "'w' differs between units"),
        (lambda d: d.with_columns(-pl.col("w")), {"weights": "w"}, "negative in 360 rows"),
        (lambda d: d.with_columns(only("y", pl.col("unit") != 10)), {}, "'10' has no rows"),
        (lambda d: d.with_columns(y=None), {}, "No rows are left.*'y' is missing"),
        (lambda d: d.clear(), {}, "the source is empty"),
        (
            lambda d: pl.concat([d] * 2).with_columns(unit=pl.int_range(720)),
            {},
            "more than 500 units",
        ),
    ],
)
def test_a_bad_long_table(change, options, message, either_size, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(iv.DataError, match=message):
        iv.suregub(change(long_table(FULL)), "y ~ x", **IN_UNITS, **options)
    assert not list(tmp_path.iterdir())


def test_a_source_that_changes_between_scans(compute, streamed, either_patterns):
    rng = np.random.default_rng(0)

    def with_new_holes(column):
        return column.scatter(rng.choice(len(column), 9, replace=False), None)

    source = FULL.lazy().with_columns(pl.col("y1", "y2").map_batches(with_new_holes, pl.Float64))
    with pytest.raises(iv.DataError, match="different rows on a later scan"):
        iv.suregub(source, SYSTEM, compute=compute)


def test_names_stay_text():
    long = long_table(FULL).with_columns(pl.format("<b>'{}]", "unit").alias("unit"))
    fit = iv.sureg(long, "y ~ x", compute="sql", **IN_UNITS)
    assert "<b>" not in fit._repr_html_()
    by_key, quoted = fit.lincom("[<b>'5]]x"), fit.lincom("1 * [`<b>'5]`]x")
    assert by_key.tidy()["estimate"][0] == quoted.tidy()["estimate"][0] == fit.coef["[<b>'5]]x"]
    assert "<b>" not in quoted._repr_html_() + fit.test("x")._repr_html_()


@pytest.mark.parametrize("constraint", ["[y1]c = 1e308", "1e-300 * [y1]c = 1e100"])
def test_a_constraint_beyond_floating_point(constraint):
    with pytest.raises(iv.FormulaError, match="too large to square"):
        iv.sureg(FULL, SYSTEM, constraints=constraint)
