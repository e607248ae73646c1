"""`predict`, `expr`, `to_sql` and `predictnl`, against each other and the rows."""

from functools import cache

import duckdb
import numpy as np
import polars as pl
import pytest
from oracles.systems import SYSTEM, system_data
from scipy.stats import norm, truncnorm
from support.helpers import MODEL, assert_close, matrix
from support.predictions import DATA, FITS, estimator_for
from support.systems import IN_UNITS, long_table

import ivframe as iv

STATISTICS = [
    *({"statistic": name} for name in ("xb", "residuals", "stdp", "stdf", "sample", "scores")),
    {"statistic": "pr", "lower": "low", "upper": 2},
    {"statistic": "e", "lower": 1},
    {"statistic": "ystar", "lower": -1, "upper": "x2"},
]


@cache
def fit_of(name):
    model, settings = FITS[name]
    return estimator_for(model)(DATA, model, **settings)


def numbers(result):
    frame = result if isinstance(result, pl.DataFrame) else result.to_frame()
    frame = frame.unnest(pl.selectors.struct())
    assert not any(column.is_nan().any() for column in frame if column.dtype.is_float())
    return frame.cast(pl.Float64).to_numpy()


def assert_three_agree(fit, data, **options):
    expected = numbers(fit.predict(**options))
    assert np.isfinite(expected).mean() > 0.3
    with duckdb.cursor() as connection:
        connection.register("rows", data.with_row_index("i").to_arrow())
        from_sql = connection.sql(f"SELECT {fit.to_sql(**options)} AS p FROM rows ORDER BY i").pl()
    for found in (from_sql, data.lazy().select(fit.expr(**options)).collect()):
        np.testing.assert_allclose(numbers(found), expected, rtol=1e-11, atol=1e-13)
    return expected


@pytest.mark.parametrize("options", STATISTICS, ids=lambda options: options["statistic"])
@pytest.mark.parametrize("name", FITS)
def test_predict_expr_and_sql_agree(name, options):
    fit, settings = fit_of(name), FITS[name][1]
    found = assert_three_agree(fit, DATA, **options)
    if options["statistic"] == "sample":
        assert found.sum() == fit.glance()["nobs"][0]
    if options["statistic"] == "residuals":
        used = fit.predict(statistic="sample")
        weights = DATA.filter(used)["w"].to_numpy() if "weights" in settings else None
        squares = np.average(found[used.to_numpy(), 0] ** 2, weights=weights)
        assert_close(squares * used.sum(), fit.glance()["rss"][0])


def test_each_statistic_is_its_formula():
    fit = iv.tsls(DATA, MODEL, vcov="robust")
    X, Z = (
        np.column_stack([np.ones(DATA.height), DATA.select(c)])
        for c in (["x1", "x2", "d"], ["x1", "x2", "z1", "z2", "z3"])
    )
    xb, s = X @ list(fit.coef.values()), fit.glance()["rmse"][0]
    u, variance = DATA["y"].to_numpy() - xb, np.vecdot(X @ matrix(fit.vcov()), X)
    low, high = DATA["low"].to_numpy(), 2
    a, b = (low - xb) / s, (high - xb) / s
    inside, mean = norm.cdf(b) - norm.cdf(a), truncnorm.mean(a, b, xb, s)
    expected = {"xb": xb, "residuals": u, "stdp": variance**0.5, "stdf": (variance + s**2) ** 0.5}
    for name, values in expected.items():
        assert_close(fit.predict(statistic=name), values)
    bounded = {
        "pr": inside,
        "e": mean,
        "ystar": low * norm.cdf(a) + inside * mean + high * norm.sf(b),
    }
    for name, values in bounded.items():
        assert_close(fit.predict(None, name, "low", high), values)
    fitted = Z @ np.linalg.lstsq(Z, X[:, 3])[0]
    assert_close(
        fit.predict(statistic="scores").select("d", "exogenous"), np.column_stack([fitted * u, u])
    )


def test_the_tails_keep_their_digits_in_sql():
    fit, z = iv.ols(DATA, "y ~ x1"), np.linspace(-36, 36, 289)
    s, (intercept, slope) = fit.glance()["rmse"][0], fit.coef.values()
    far = pl.DataFrame({"x1": (-z * s - intercept) / slope})
    for options, expected in (
        ({"statistic": "pr", "upper": 0}, norm.cdf(z)),
        ({"statistic": "pr", "lower": 0}, norm.sf(z)),
        ({"statistic": "e", "lower": 0}, s * (norm.pdf(z) / norm.sf(z) - z)),
    ):
        from_sql = duckdb.from_arrow(far.to_arrow()).project(fit.to_sql(**options)).pl().to_series()
        for found in (from_sql, fit.predict(far, **options)):
            assert_close(found, expected, 1e-9 if options["statistic"] == "e" else 1e-11)


def test_new_data_keeps_the_fits_levels_and_needs_only_the_regressors():
    fit = iv.tsls(DATA, "y ~ x1 + kind + C(region) + [d ~ z1 + z2]", weights="w", cluster="g")
    new = pl.DataFrame(
        {
            "x1": [1, 1, 1, None, 1, 1],
            "kind": ["c", "unseen", None, "c", "c", "c"],
            "region": [3.0, 3, 3, 3, 9, 3],
            "d": [2, 2, 2, 2, 2, np.inf],
        },
        strict=False,
    )
    b = fit.coef
    expected = b["Intercept"] + b["x1"] + b["kind[c]"] + b["region[3]"] + 2 * b["d"]
    with duckdb.connect() as connection:
        relation = connection.from_arrow(new.to_arrow())
        results = [fit.predict(each) for each in (new, new.lazy(), new.to_pandas(), relation)]
        results += [
            new.select(fit.expr()).to_series(),
            relation.project(fit.to_sql()).pl().to_series(),
        ]
    for found in results:
        assert found.to_list() == [pytest.approx(expected), *[None] * 5]
    assert fit.predict(new.clear()).len() == 0
    with pytest.raises(iv.DataError, match="'kind' has type Int32, where the fit had String"):
        fit.predict(new.with_columns(kind=1))


def test_an_empty_cell_predicts_null_but_an_omitted_number_is_not_needed():
    for missing in ({"kind": "a", "region": 2}, {"kind": "b", "region": 3}):
        is_missing = pl.all_horizontal(pl.col(name) == value for name, value in missing.items())
        data = DATA.filter(~is_missing).with_columns(twice=2 * pl.col("x1"))
        with pytest.warns(iv.IvframeWarning, match="collinearity"):
            fit = iv.ols(data, "y ~ x1 + twice + kind*C(region)")
        assert fit.predict(DATA).is_null().equals(DATA.select(is_missing).to_series())


def test_rows_come_in_order_from_any_source(streamed, tmp_path):
    DATA.write_parquet(path := tmp_path / "data.parquet", row_group_size=20)
    for name in ("factors", "lags"):
        model, options = FITS[name]
        expected = iv.tsls(DATA, model, **options).predict()
        with duckdb.connect() as connection:
            for source in (path, connection.read_parquet(str(path))):
                assert_close(iv.tsls(source, model, **options).predict(), expected)


def test_a_first_stage_predicts_from_its_instruments():
    stage = iv.first_stage(DATA, "y ~ x1 + [C(flag) ~ z4 + kind]").fits["flag[1]"]
    expected, new = (
        iv.ols(DATA, "flag ~ x1 + z4 + kind"),
        DATA.with_columns(kind=pl.col("kind").replace("c", "?")),
    )
    assert_close(*(fit.predict(new, "residuals") for fit in (stage, expected)))
    assert_close(*(matrix(fit.margins(dydx="*").tidy()) for fit in (stage, expected)))


def test_standard_errors_of_many_terms():
    fit = iv.ols(DATA, "y ~ C(g) + x1 + x2")
    assert_close((fit.predict(statistic="stdp") ** 2).sum(), 62 * fit.glance()["rmse"][0] ** 2)
    with pytest.raises(iv.IvframeError, match="Use predict"):
        fit.expr("stdp")


def test_an_intercept_alone():
    assert_close(
        iv.ols(DATA, "y ~ 1").predict(DATA.select("w")), np.full(DATA.height, DATA["y"].mean())
    )


def test_terms_that_are_polars_expressions():
    fit = iv.ols(
        DATA, "y", exog=["x1", pl.col("x1").pow(2).alias("square")], where=pl.col("z1") > 0
    )
    expected = iv.ols(DATA, "y ~ x1 + I(x1^2)", where="z1 > 0")
    for found in (
        fit.predict(),
        fit.predict(DATA.select("x1")),
        DATA.select(fit.expr()).to_series(),
    ):
        assert_close(found, expected.predict())
    assert fit.predict(statistic="sample").equals(expected.predict(statistic="sample"))
    for refused in (fit.to_sql, lambda: fit.margins(dydx="x1")):
        with pytest.raises(iv.IvframeError, match="polars expression"):
            refused()


def test_a_polars_expression_is_never_recomputed_to_mean_something_else():
    centred = pl.col("x1") - pl.col("x1").mean()
    fit = iv.ols(DATA, "y", exog=[centred.alias("centred")])
    assert_close(fit.predict(DATA.with_columns(centred=centred).head(5)), fit.predict().head(5))
    with pytest.raises(iv.DataError, match="no column 'centred'"):
        fit.predict(DATA.head(5))
    for unnamed in (centred, pl.col("w", "count").log()):
        with pytest.raises(iv.IvframeError, match="is not its value"):
            iv.ols(DATA, "y", exog=[unnamed]).predict(DATA.head(5))


def test_sql_refuses_names_that_differ_only_in_case():
    with pytest.raises(iv.IvframeError, match="but for their case"):
        iv.ols(DATA.with_columns(X1="x2"), "y ~ x1 + X1").to_sql()


@pytest.mark.filterwarnings("ignore:The pairwise method")
@pytest.mark.parametrize("estimator", [iv.sureg, iv.suregub])
def test_systems(estimator):
    wide = system_data(holes=0.15)
    long = long_table(wide, absent=False)
    fit, by_unit = estimator(wide, SYSTEM), estimator(long, "y ~ x + kind", **IN_UNITS)
    assert fit.predict().equals(fit.predict(equation="y1"))
    for each, data in ((fit, wide), (by_unit, long)):
        for row in each.glance().to_dicts():
            used, residuals = (
                assert_three_agree(each, data, statistic=s, equation=row["equation"])
                if each is fit
                else numbers(each.predict(None, s, equation=row["equation"]))
                for s in ("sample", "residuals")
            )
            assert_close([used.sum(), np.sum(residuals[used == 1] ** 2)], [row["nobs"], row["rss"]])
    used, residuals = (
        assert_three_agree(by_unit, long, statistic=s) for s in ("sample", "residuals")
    )
    assert_close(np.sum(residuals[used == 1] ** 2), by_unit.glance()["rss"].sum())
    assert_three_agree(by_unit, long, statistic="stdf")


def test_a_systems_scores_solve_its_normal_equations():
    data = system_data()
    scores = assert_three_agree(iv.sureg(data, SYSTEM), data, statistic="scores")
    assert np.abs(np.vecdot(scores.T, data.select("x1", "x2", "x3").to_numpy().T)).max() < 1e-9


def test_predictnl():
    fit = iv.tsls(DATA, "y ~ x3 + kind + [d ~ z1 + z2]", vcov="robust", small=True)
    X = (
        DATA.select(one=1, x3="x3", b=pl.col("kind") == "b", c=pl.col("kind") == "c", d="d")
        .cast(pl.Float64)
        .to_numpy()
    )
    w, b = DATA["w"].to_numpy(), np.array(list(fit.coef.values()), dtype=complex)

    def function(b):
        return np.exp(X @ b / 9) * (w > 1) + b[4] ** 2 * np.log(w) / b[2]

    gradients = np.array([function(b + 1e-30j * e).imag * 1e30 for e in np.eye(5)]).T
    found = fit.predictnl("exp(xb / 9) * (w > 1) + _b[d]^2 * log(w) / _b[kind[b]]")
    assert_close(found["estimate"], function(b).real)
    assert_close(found["std_error"], np.sqrt(np.vecdot(gradients @ matrix(fit.vcov()), gradients)))
    assert_close(
        fit.predictnl("xb()", DATA.head(9))["std_error"], fit.predict(DATA.head(9), "stdp")
    )
    assert fit.predictnl("_b[d] * (h == 'h1')")["statistic"].count() == (DATA["h"] == "h1").sum()
    assert_close(fit.predictnl("_b[d]", level=0.9).row(3), fit.tidy(0.9).row(4)[1:])


def test_predictnl_across_equations():
    fit = iv.sureg(system_data(), SYSTEM)
    one = pl.DataFrame({"x1": 2, "x2": 0, "c": 0})
    expected = fit.nlcom("([y1]_cons + 2 * x1) / [y2]_cons + x3").tidy().row(0)[1:]
    assert_close(fit.predictnl("xb(y1) / xb(y2) + [y3]x3", one).row(0), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("predict(statistic='resid')", "Did you mean 'residuals'"),
        ("predict(statistic='pr')", "need one or both"),
        ("predict(lower=0)", "go with 'pr'"),
        ("expr('e', 2, 1)", "less than upper"),
        ("to_sql('e', [1])", "a number or the name"),
        ("predict(None, 'pr', 'loww')", "no column 'loww'.*'low'"),
        ("predict(DATA.drop('d'))", "no column 'd'"),
        ("predict(DATA.with_columns(d=pl.col('kind')))", "'d' has type String"),
        ("predict(equation='z')", "not one of 'y'"),
        ("predict('residuals')", "takes the data first"),
        ("predictnl('exp(d)')", r"write _b\[x\]"),
        ("predictnl('_b[dd]')", "Did you mean 'd'"),
        ("predictnl('xb == \"a\"')", "Text can only be compared"),
        ("predictnl('lag(xb)')", "Only a column can be lagged"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(iv.IvframeError, match=message):
        eval(f"fit.{call}", {"fit": iv.tsls(DATA, MODEL), "DATA": DATA, "pl": pl})
