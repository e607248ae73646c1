"""Bad data and bad options: a clear error, or the right number."""

import duckdb
import numpy as np
import polars as pl
import pytest
from oracles.linear import Naive
from support.helpers import COVARIANCES, ESTIMATORS, MODEL, assert_close, assert_same_fit, matrix

import ivframe as iv

row = pl.int_range(pl.len())
every_estimator = pytest.mark.parametrize("fit", ESTIMATORS.values(), ids=ESTIMATORS)
instrumented = pytest.mark.parametrize("fit", [iv.tsls, iv.liml, iv.gmm, iv.cue])


@every_estimator
@pytest.mark.parametrize("column", ["y", "d", "w", "g"])
def test_infinity_is_dropped_with_a_warning(data, compute, fit, column):
    options = {"weights": "w", "cluster": "g", "compute": compute}
    infinite = data.with_columns(pl.when(row < 2).then(-np.inf).otherwise(column).alias(column))
    with pytest.warns(iv.IvframeWarning, match=f"2 rows where '{column}' is infinite") as caught:
        got = fit(infinite, MODEL, **options)
    assert caught[0].filename.endswith(("test_bad_input.py", "helpers.py"))
    assert got.glance()["n_dropped"].item() == 2
    assert_same_fit(got, fit(data[2:], MODEL, **options), ignore=["n_dropped"])


def test_the_log_of_zero_names_the_term(data, compute, either_size):
    with pytest.warns(iv.IvframeWarning, match=r"'log\(region - 1\)' is infinite"):
        fit = iv.ols(data, "y ~ log(region - 1)", compute=compute)
    assert fit.glance()["n_dropped"].item() == (data["region"] == 1).sum()


@every_estimator
@pytest.mark.parametrize(
    ("weight", "weight_type", "message"),
    [
        (-1.0, "analytic", "'count' is negative in 1 row"),
        (-1.0, "importance", "'count' is negative"),
        (1.5, "frequency", "'count' is not a whole number in 1 row"),
    ],
)
def test_bad_weights(data, compute, streamed, fit, weight, weight_type, message):
    bad = data.with_columns(count=pl.when(row == 300).then(weight).otherwise("count"))
    with pytest.raises(iv.DataError, match=message):
        fit(bad, MODEL, weights="count", weight_type=weight_type, compute=compute)


def test_a_cluster_of_zero_weights_is_not_counted(data, compute):
    zeroed = data.with_columns(pl.col("w") * (pl.col("g") > 5))
    options = {"weights": "w", "cluster": "g", "small": True, "compute": compute}
    expected = iv.gmm(data.filter(pl.col("g") > 5), MODEL, **options)
    assert_same_fit(iv.gmm(zeroed, MODEL, **options), expected, ignore=["n_dropped"])


def test_probability_weights_make_the_default_robust(data):
    fit = iv.tsls(data, MODEL, weights="w", weight_type="probability")
    assert_same_fit(fit, iv.tsls(data, MODEL, weights="w", vcov="robust"))


@instrumented
@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("y ~ [d + d2 ~ z1]", "1 excluded instrument for 2 endogenous"),
        ("y ~ x1 + [d ~ x1]", "no excluded instrument for 'd'"),
        ("y ~ x1 + [d ~ I(2 * x1)]", r"after omitting 'I\(2 \* x1\)'"),
        ("y ~ [d + d2 ~ z1 + I(z1 + 10)]", "too few instruments"),
        ("y ~ [d ~ orthogonal]", "deficient rank.*'d'"),
    ],
)
def test_unidentified(data, compute, fit, model, message):
    basis = np.linalg.qr(data.select(pl.lit(1.0), "d", "z1").to_numpy())[0]
    with pytest.raises(iv.IdentificationError, match=message):
        fit(data.with_columns(orthogonal=basis[:, 2]), model, compute=compute)


@every_estimator
@pytest.mark.parametrize("rows", [1, 3, 4])
def test_too_few_rows(data, compute, fit, rows):
    with pytest.raises(iv.IdentificationError, match="too few rows"):
        fit(data.head(rows), MODEL, compute=compute)


@pytest.mark.parametrize("model", [MODEL, "y ~ x1 + kind + d"])
@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.clear(), {}, "the source is empty"),
        (lambda f: f, {"where": "x1 > 99"}, "where= keeps none"),
        (lambda f: f.with_columns(x1=None), {}, "'x1' is missing"),
        (lambda f: f.with_columns(w=0), {"weights": "w"}, "a weight of zero"),
        (
            lambda f: f.with_columns(y=pl.when(row < 9).then("y"), d=pl.when(row > 8).then("d")),
            {},
            "each has a missing value",
        ),
    ],
)
def test_no_rows(data, compute, either_size, model, change, options, message):
    with pytest.raises(iv.DataError, match=f"No rows are left: .*{message}"):
        iv.tsls(change(data), model, compute=compute, **options)


@every_estimator
@pytest.mark.parametrize("cluster", ["one", ["g", "one"]])
def test_one_cluster(data, compute, fit, cluster):
    with pytest.raises(iv.DataError, match="'one' has one cluster"):
        fit(data.with_columns(one=pl.lit("all")), MODEL, cluster=cluster, compute=compute)


def test_no_more_clusters_than_excluded_instruments(data, compute):
    with pytest.warns(iv.IvframeWarning, match="'kind' has only 3 clusters"):
        fit = iv.tsls(data, MODEL, cluster="kind", compute=compute)
    b, bread = (naive := Naive(data)).k_class(1)
    meat = naive.s(b, iv.Cluster("kind"), instruments=naive.fitted(naive.X, naive.Z))
    assert_close(matrix(fit.vcov()), naive.n * bread @ meat @ bread, 1e-8)
    assert fit.glance().select("j", "wald").row(0) == (None, None)
    assert "only 3 clusters for 3 excluded" in " ".join(str(fit).split())
    for estimator in (iv.gmm, iv.cue):
        with pytest.raises(iv.DataError, match="only 3 clusters for 3 excluded instruments"):
            estimator(data, MODEL, cluster="kind", compute=compute)


@pytest.mark.parametrize("fit", [iv.tsls, iv.gmm])
def test_cluster_dummies_equal_the_demeaned_fit(data, compute, fit):
    dummies = fit(data, "y ~ x1 + C(g) + [d ~ z1 + z2 + z3]", cluster="g", compute=compute)
    columns = pl.col("y", "x1", "d", "z1", "z2", "z3")
    demeaned = data.with_columns(columns - columns.mean().over("g"))
    expected = fit(demeaned, "y ~ 0 + x1 + [d ~ z1 + z2 + z3]", cluster="g")
    for term in ("x1", "d"):
        assert_close(
            [dummies.coef[term], dummies.se[term]], [expected.coef[term], expected.se[term]]
        )
    assert_close(dummies.glance()["j"].item(), expected.glance()["j"].item())
    assert dummies.glance()["wald"].item() is None


@pytest.mark.parametrize("fit", [iv.tsls, iv.gmm])
def test_a_dummy_for_one_row_equals_dropping_it(data, compute, fit):
    marked = data.with_columns(alone=row == 0)
    got = fit(marked, MODEL.replace("~ x1", "~ alone + x1"), vcov="robust", compute=compute)
    expected = fit(data[1:], MODEL, vcov="robust")
    assert_close([got.coef["d"], got.se["d"]], [expected.coef["d"], expected.se["d"]])
    assert_close(got.glance()["j"].item(), expected.glance()["j"].item())
    assert got.glance()["wald"].item() is None


@pytest.mark.parametrize(
    ("controls", "options", "message"),
    [("x1 + alone", {}, r"controls \('alone'\)"), ("C(g)", {"cluster": "g"}, "only 60 clusters")],
)
def test_cue_names_what_makes_s_singular(data, controls, options, message):
    with pytest.raises(iv.DataError, match=f"{message}.*Use gmm"):
        iv.cue(data.with_columns(alone=row == 0), f"y ~ {controls} + [d ~ z1 + z2]", **options)


@pytest.mark.filterwarnings("ignore:.*has only")
def test_two_way_clustering_that_is_not_semidefinite(data, compute):
    options = {"cluster": ["unit", "region"], "compute": compute}
    model = "y ~ x1 + C(region) + [d ~ z1 + z2]"
    with pytest.warns(iv.IvframeWarning, match="negative variance"):
        fit = iv.tsls(data, model, **options)
    assert min(fit.se.values()) > 0
    assert np.linalg.eigvalsh(matrix(fit.vcov()))[0] > -1e-12
    for estimator in (iv.gmm, iv.cue):
        with pytest.raises(iv.DataError, match="not positive semidefinite"):
            estimator(data, model, **options)


@every_estimator
@pytest.mark.parametrize("covariance", ["unadjusted", "robust", "two-way", "auto"])
def test_a_perfect_fit_returns(data, compute, fit, covariance):
    exact = data.with_columns(y=1 + 0.1 * pl.col("x1") - 3 * pl.col("x2") + pl.col("d") / 3)
    with pytest.warns(iv.IvframeWarning, match="The fit is perfect"):
        got = fit(exact, MODEL, compute=compute, **COVARIANCES[covariance])
    assert_close(list(got.coef.values()), [1, 0.1, -3, 1 / 3], 1e-12)
    assert set(got.se.values()) == {0}
    assert got.glance().select("r2", "rss", "j", "wald").row(0) == (1, 0, None, None)
    assert got.tidy()["statistic"].null_count() == 4
    assert "nan" not in str(got).lower()


@every_estimator
@pytest.mark.parametrize("value", [0.0, 0.3])
def test_a_constant_outcome(data, fit, value):
    with pytest.warns(iv.IvframeWarning, match="The fit is perfect"):
        got = fit(data.with_columns(y=value), MODEL)
    assert list(got.coef.values()) == pytest.approx([value, 0, 0, 0], abs=1e-14)
    assert got.glance()["r2"].item() is None


@pytest.mark.parametrize("first_rows_repeat", [False, True])
def test_thousands_of_levels(compute, streamed, first_rows_repeat):
    ids = np.arange(4000) * (np.arange(4000) >= 200 * first_rows_repeat)
    with pytest.raises(iv.DataError, match=r"'id' has more than 1,500 levels.*absorb"):
        iv.ols(pl.DataFrame({"y": np.sin(ids), "id": ids}), "y ~ C(id)", compute=compute)


def test_too_many_columns(data):
    with pytest.raises(iv.DataError, match=r"'g:h'.*1,500 columns.*absorb"):
        iv.ols(data, "y ~ C(g):h")


def test_too_large_a_kappa(data):
    with pytest.raises(iv.IdentificationError, match="smaller kappa="):
        iv.liml(data, MODEL, kappa=50)


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        ("y ~ x1 + regoin", {}, iv.FormulaError, r"(?s)Did you mean 'region'.*\n {13}\^{6}$"),
        ("Y ~ x1", {}, iv.FormulaError, "Did you mean 'y'"),
        ("y ~ x1", {"where": "knid == 'a'"}, iv.FormulaError, "Did you mean 'kind'"),
        ("y ~ x1", {"where": "kind == 1"}, iv.FormulaError, "cannot compare text with a number"),
        ("y ~ x1", {"where": "kind > 'a'"}, iv.FormulaError, "cannot compare"),
        ("y ~ x1", {"where": "day > 'May'"}, iv.FormulaError, "2020-01-31"),
        ("y ~ x1", {"where": pl.col("x1")}, iv.IvframeError, "Boolean"),
        ("y ~ x1", {"where": pl.col("nope") > 0}, iv.DataError, "nope"),
        ("y ~ x1", {"cluster": "unti"}, iv.DataError, "cluster='unti'.*Did you mean 'unit'"),
        ("y ~ x1", {"weights": "kind"}, iv.DataError, "'kind' has type String"),
        ("y ~ x1", {"cluster": "several"}, iv.DataError, "'several' has type List"),
        ("kind ~ x1", {}, iv.DataError, "'kind' has type String"),
        ("y ~ log(kind)", {}, iv.DataError, "'kind' has type String"),
        ("y ~ day", {}, iv.DataError, r"C\(day\)"),
        ("y ~ C(kind, base='z')", {}, iv.DataError, "'z' is not a level.*'a', 'b', 'c'"),
        ("y ~ Intercept", {}, iv.FormulaError, "both called 'Intercept'"),
        ("y ~ 0", {}, iv.FormulaError, "no regressor"),
        ("y ~ 0 + I(0 * x1)", {}, iv.IdentificationError, "No regressor is left"),
        ("y", {"instruments": ["z1"]}, iv.FormulaError, "no endogenous"),
    ],
)
def test_bad_columns(data, model, options, error, message):
    frame = data.with_columns(day=pl.col("t").cast(pl.Date), several=[1, 2], Intercept="x2")
    with pytest.raises(error, match=message):
        iv.tsls(frame, model, **options)


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        (iv.tsls, {"weight": "w"}, "no option weight=.*Did you mean 'weights'"),
        (iv.tsls, {"center": True}, "no option center="),
        (iv.cue, {"wmatrix": "robust"}, "no option wmatrix="),
        (iv.tsls, {"vcov": "HC1"}, "'robust'"),
        (iv.tsls, {"vcov": iv.HAC}, "iv.HAC"),
        (iv.tsls, {"vcov": "robust", "cluster": "g"}, "only one"),
        (iv.tsls, {"cluster": ["g", "h", "t"]}, "two different"),
        (iv.tsls, {"cluster": []}, "one column"),
        (iv.tsls, {"small": "yes"}, "True or False"),
        (iv.tsls, {"compute": "gpu"}, "'sql'"),
        (iv.tsls, {"weight_type": "frequency"}, "needs weights="),
        (iv.tsls, {"weights": "w", "weight_type": "fweight"}, "'frequency'"),
        (iv.tsls, {"weights": np.ones(3)}, "name of a column"),
        (iv.tsls, {"time_step": 2}, "needs time="),
        (iv.tsls, {"time": "t", "time_step": "1mo1d"}, "duration"),
        (iv.tsls, {"time": "t", "time_step": 0}, "positive"),
        (iv.tsls, {"exog": ["x1"]}, "either a formula or the lists"),
        (iv.ols, {}, "Use tsls"),
        (iv.liml, {"fuller": 1, "kappa": 1}, "only one"),
        (iv.liml, {"fuller": -1}, "less than 0"),
        (iv.liml, {"kappa": float("nan")}, "finite"),
        (iv.gmm, {"max_iter": 5}, "iterate=True"),
        (iv.gmm, {"wmatrix": "robust", "vcov": "unadjusted", "sandwich": False}, "sandwich"),
        (iv.cue, {"max_iter": 0}, "positive"),
    ],
)
def test_bad_options(data, fit, options, message):
    with pytest.raises(iv.IvframeError, match=message):
        fit(data, MODEL, **options)


@pytest.mark.parametrize("arguments", [(-1,), (1.5,), ("automatic",), (True,), (2, "tukey")])
def test_bad_lags(arguments):
    with pytest.raises(iv.IvframeError, match=r"lags=|kernel="):
        iv.HAC(*arguments)


@pytest.mark.parametrize("term", ["I(d^2)", "d:x1"])
@pytest.mark.parametrize("options", [{}, {"by": "region"}])
def test_a_function_of_an_endogenous_regressor_outside_the_brackets(data, term, options):
    with pytest.warns(iv.IvframeWarning, match="Taken as exogenous") as caught:
        iv.tsls(data, f"y ~ x1 + {term} + [d ~ z1 + z2]", **options)
    assert [term in str(each.message) for each in caught] == [True]


def test_a_lag_or_a_part_of_an_endogenous_term_may_be_exogenous(data):
    fit = iv.tsls(data, "y ~ x1 + lag(d) + [d + d:x1 ~ z1 + z1:x1]", time="t", panel="unit")
    assert "Taken as exogenous" not in str(fit)


@pytest.mark.parametrize(("written", "meant"), [("i.g", "C(g)"), ("L.x1", "lag(x1)")])
def test_a_stata_prefix_in_a_list(data, written, meant):
    with pytest.raises(iv.FormulaError, match="Stata's prefixes") as caught:
        iv.ols(data, "y", exog=[written])
    assert f"write {meant}." in str(caught.value)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("y ~ x1", {"cluster": "g"}),
        ("y ~ x1", {"by": "g"}),
        ("y ~ x1", {"by": "region", "cluster": "g"}),
        ("y ~ x1 | g", {}),
        ("y ~ C(g)", {}),
    ],
)
@pytest.mark.parametrize("read", [pl.DataFrame.lazy, lambda f: duckdb.from_arrow(f.to_arrow())])
def test_long_identifiers_in_a_decimal_with_places(data, read, model, options):
    def fit(start, places):
        rows = data.with_columns((pl.col("g") % 12 + start).cast(pl.Decimal(38, places)))
        return iv.ols(read(rows), model, **options).tidy()["std_error"]

    assert_close(fit(10**18, 0), fit(0, 9))
    with pytest.raises(iv.DataError, match="'g' are read as doubles"):
        fit(10**18, 9)
