"""`test`, `lincom` and `nlcom`."""

import numpy as np
import polars as pl
import pytest
from oracles.systems import SYSTEM, system_data
from scipy.stats import chi2, f
from support.helpers import ESTIMATORS, MODEL, assert_close, matrix, panel_data

import ivframe as iv

DATA = panel_data()
FIT = iv.tsls(DATA, "y ~ x1 + x2 + kind + log(w) + x1:C(region) + [d ~ z1 + z2]", vcov="robust")
SUR = iv.sureg(system_data(), dict(zip(["a", "b c", "3"], SYSTEM, strict=True)))


def result(tested):
    """The numbers of a test, with a missing `df_denom` as 0."""
    return tested.tidy().drop("test").fill_null(0).row(0, named=True)


def delta_method(fit, functions):
    """Values and their covariance, by complex steps, which have no truncation error."""
    b = np.array(list(fit.coef.values()), dtype=complex)
    steps = [functions(dict(zip(fit.coef, b + 1e-30j * e, strict=True))) for e in np.eye(len(b))]
    jacobian = np.imag(steps).T * 1e30
    return np.real(steps[0]), jacobian @ matrix(fit.vcov()) @ jacobian.T


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("options", [{"small": False}, {"small": True, "cluster": "g"}])
def test_every_fit_tests_as_the_formula_says(estimator, options):
    fit = ESTIMATORS[estimator](DATA, MODEL, **options)
    row = result(fit.test("x1 = -x2", "d / x1 == 0.4"))
    values, covariance = delta_method(fit, lambda b: [b["x1"] + b["x2"], b["d"] / b["x1"] - 0.4])
    wald, df = values @ np.linalg.solve(covariance, values), fit.glance()["df_resid"][0]
    expected = (
        (wald / 2, df, f.sf(wald / 2, 2, df)) if options["small"] else (wald, 0, chi2.sf(wald, 2))
    )
    assert (row["statistic"], row["df_denom"], row["p_value"]) == pytest.approx(expected, rel=1e-9)
    assert row["df"] == 2
    assert_close(result(fit.test("x1", "x2", "d"))["statistic"], fit.glance()["wald"][0])
    for combine in (fit.lincom, fit.nlcom):
        assert_close(matrix(combine(*fit.coef).tidy(0.9)), matrix(fit.tidy(0.9)))


def test_derivatives_are_exact():
    functions = {
        "log(d) - exp(x2) / sqrt(x1)": lambda b: np.log(b["d"]) - np.exp(b["x2"]) / b["x1"] ** 0.5,
        "abs(x2) ^ d + x2 ** 3": lambda b: (-b["x2"]) ** b["d"] + b["x2"] ** 3,
        "-_cons * `kind[b]` * 2 ^ d": lambda b: -b["Intercept"] * b["kind[b]"] * 2 ** b["d"],
        "kind[c] / log(w) + _b[x1]": lambda b: b["kind[c]"] / b["log(w)"] + b["x1"],
    }
    values, covariance = delta_method(FIT, lambda b: [each(b) for each in functions.values()])
    combined = FIT.nlcom(*functions)
    assert combined.tidy()["term"].to_list() == list(functions)
    assert_close(combined.tidy()["estimate"], values, 1e-13)
    assert_close(matrix(combined.vcov()), covariance, 1e-11)


@pytest.mark.parametrize(
    ("fit", "spelled", "plain"),
    [
        (FIT, ["kind"], ["`kind[b]` = 0", "`kind[c]` = 0"]),
        (FIT, ["C(kind)", "i.kind"], ["kind[b] = kind[c] = 0"]),
        (FIT, ["x1:C(region)"], [[f"x1:region[{level}]" for level in (2, 3, 4)]]),
        (FIT, ["x1 - d"], ["x1 = d"]),
        (FIT, ["x1 = d", "d = x2", "0.1 * x1 = x2 / 10", "d = d"], ["x1 = d = x2"]),
        (FIT, ["x1 = 2 * d", "x1 / d = 2", "log(x1) = log(2) + log(d)"], ["x1 = 2 * d"]),
        (FIT, ["x1 / d = 2", "d / x1 = 0.5", "x1 = 2 * d"], ["x1 / d = 2"]),
        (FIT, ["x1", "x1 * d"], ["x1"]),
        (SUR, ["c"], ["[a]c", "[b c]c"]),
        (SUR, ["[a]"], ["[a]x1", "[a]c"]),
        (SUR, ["x1 = x3 + [`b c`]_cons"], ["_b[a:x1] = [3]_b[x3] + `[b c]Intercept`"]),
    ],
)
def test_spellings_and_redundant_hypotheses(fit, spelled, plain):
    assert result(fit.test(*spelled)) == pytest.approx(result(fit.test(*plain)), rel=1e-10)


def test_across_equations():
    values, covariance = delta_method(
        SUR, lambda b: [b["[a]c"] / b["[b c]c"], b["[3]x3"] - b["[a]x1"]]
    )
    wald = (values - [0.3, 0]) @ np.linalg.solve(covariance, values - [0.3, 0])
    assert_close(result(SUR.test("[a]c / [b c]c = 0.3", "x3 = x1"))["statistic"], wald)


def test_what_constraints_settle_is_not_tested_again():
    fit = iv.sureg(system_data(), SYSTEM, constraints=["[y1]c = [y2]c", "x3 = 1"])
    assert result(fit.test("c")) == pytest.approx(result(fit.test("[y1]c")))
    assert fit.lincom("[y1]c - [y2]c + x3").tidy().row(0)[1:4] == (pytest.approx(1), 0, None)
    assert fit.glance()["wald_df"].to_list() == [2, 2, None]
    with pytest.raises(iv.FormulaError, match="nothing to test"):
        fit.test("[y1]c = [y2]c")
    with pytest.raises(iv.FormulaError, match="contradicts"):
        fit.test("x3 = 2")


def test_units_do_not_make_hypotheses_look_redundant():
    data = DATA.with_columns((pl.col("x2") * 1024).round() / 1024)
    moved = data.with_columns(pl.col("x1") * 1e-12, pl.col("x2") + 2.0**20)
    tested = iv.tsls(moved, MODEL).test(f"_cons + {2**20} * x2 = 2", "x2 = -1", "x1 + d = 1e12")
    expected = iv.tsls(data, MODEL).test("_cons = 2", "x2 = -1", "x1 + d / 1e12 = 1")
    assert result(tested) == pytest.approx(result(expected), rel=1e-6)


@pytest.mark.parametrize(
    ("fit", "method", "texts", "message"),
    [
        (FIT, "test", ["xx1 = 0"], "no coefficient 'xx1'. Did you mean 'x1'"),
        (FIT, "test", ["kind[a]"], r"no coefficient 'kind\[a\]'. Did you mean"),
        (FIT, "test", ["kind = 1"], "a coefficient for each level"),
        (FIT, "test", ["x1 = 1", "2 * x1 = 1"], "contradicts"),
        (FIT, "test", ["x1 / d = 1", "x1 / d = 2"], "contradicts"),
        (FIT, "test", ["x1 > 0"], "Only equalities"),
        (FIT, "test", ["x1 x2"], "its own text"),
        (FIT, "test", ["1 = 1"], "names no coefficient"),
        (FIT, "test", ["lag(x1) = 1"], "only with numbers"),
        (FIT, "test", ["'x1' = 1"], "only with numbers"),
        (FIT, "test", ["[y]x1"], "one equation: give the term alone"),
        (FIT, "test", [""], "Expected a coefficient"),
        (FIT, "test", [], "one or more texts"),
        (FIT, "test", [3], "one or more texts"),
        (FIT, "lincom", ["x1 * d"], "Use nlcom"),
        (FIT, "lincom", ["x1 = d"], "has no ="),
        (FIT, "nlcom", ["log(x2)"], "no finite value"),
        (SUR, "test", ["c = 1"], r"several equations. Name one, as in \[a\]c"),
        (SUR, "test", ["[bc]c"], "no equation 'bc'. Did you mean 'b c'"),
        (SUR, "test", ["[a]x2"], r"no coefficient '\[a\]x2'"),
        (SUR, "test", ["[a x1"], "never closed"),
    ],
)
def test_a_mistake_is_named(fit, method, texts, message):
    with pytest.raises(iv.IvframeError, match=message):
        getattr(fit, method)(*texts)


def test_a_term_that_looks_like_a_function_of_another():
    fit = iv.ols(DATA, "y ~ w + log(w)")
    with pytest.raises(iv.FormulaError, match=r"Write `log\(w\)`"):
        fit.nlcom("log(w)")
    assert fit.nlcom("`log(w)`").tidy()["estimate"][0] == fit.coef["log(w)"]


def test_more_hypotheses_than_clusters_can_bear():
    with pytest.warns(iv.IvframeWarning, match="only 3 clusters"):
        fit = iv.tsls(DATA, MODEL, cluster="kind")
    assert result(fit.test("x1", "x2"))["df"] == 2
    with pytest.raises(iv.DataError, match="cannot be tested together"):
        fit.test("x1", "x2", "d")


def test_the_printed_test_states_its_null():
    text = str(FIT.test("x1 = d", "2 * d = 2 * x1"))
    assert "H0: x1 = d\n" in text
    assert "2 * d = 2 * x1 follows from the rest" in text
