"""What must not change a probit, and seeded simulations of its estimates and tests."""

import duckdb
import numpy as np
import polars as pl
import pytest
from oracles.probit import MODELS, TRUTH, probit_data
from support.helpers import assert_close, assert_same_fit
from support.probits import DATA, each_model, fitted, statistics

import ivframe as iv
from ivframe.cli import main


@each_model
@pytest.mark.parametrize("vcov", ["opg", "robust"])
def test_units_change_no_statistic(name, vcov):
    rescaled = DATA.with_columns(
        pl.col("x1", "d") * 1e5, pl.col("x2", "d2", "s") * 1e-4, pl.col("z1") * 1e7 + 1e9
    )
    before, after = fitted(name, vcov=vcov), fitted(name, rescaled, vcov=vcov)
    assert_close(list(statistics(after).values()), list(statistics(before).values()), 1e-7)
    z_values = [
        f.tidy().filter(pl.col("term") != "Intercept")["statistic"] for f in (after, before)
    ]
    assert_close(*z_values, 1e-7)


def test_a_variance_term_far_from_zero_moves_no_margin_and_is_noted():
    with pytest.warns(iv.IvframeWarning, match="hardly determine"):
        near, far = (iv.probit(DATA, "y ~ x1 + d", het=het) for het in ("s", "I(s + 50)"))
    effects = (fit.margins(dydx=["d", "s"]).tidy()["statistic"] for fit in (near, far))
    assert_close(*effects, 1e-7)
    assert statistics(far)["overall"] < 1 < 20 < statistics(near)["overall"]
    assert ["hardly determine" in " ".join(str(fit).split()) for fit in (near, far)] == [
        False,
        True,
    ]


@each_model
def test_any_source_in_any_order(name, tmp_path, request):
    expected = fitted(name, cluster="g")
    request.getfixturevalue("not_held")
    shuffled = DATA.sort("y", "x1")
    shuffled.write_parquet(tmp_path / "rows.parquet")
    for source in (tmp_path / "rows.parquet", duckdb.from_arrow(shuffled.to_arrow())):
        fit = fitted(name, source, cluster="g")
        assert_same_fit(fit, expected, 1e-7)
        assert "Newton step" in fit.explain().tidy()["purpose"]
    assert_close(list(statistics(fit).values()), list(statistics(expected).values()), 1e-6)


@each_model
@pytest.mark.parametrize("options", [{}, {"vcov": "robust"}, {"cluster": "g"}, {"compat": "hip"}])
@pytest.mark.filterwarnings("ignore:This is gretl's")
def test_frequency_weights_are_repeated_rows(name, options):
    repeated = DATA[np.repeat(np.arange(DATA.height), DATA["count"])]
    fit = fitted(name, weights="count", weight_type="frequency", **options)
    expected = fitted(name, repeated, **options)
    assert_same_fit(fit, expected, 1e-7)
    assert_close(list(statistics(fit).values()), list(statistics(expected).values()), 1e-6)


def test_where_missing_values_booleans_and_expressions():
    holed = DATA.with_columns(pl.col("y") == 1, s=pl.when(pl.col("h") > 3).then("s"))
    fit = holed.iv.probit(MODELS["both"][0], het=["x1", pl.col("s") * 1], where="x2 < 1")
    expected = fitted("both", DATA.filter(pl.col("h") > 3, pl.col("x2") < 1))
    assert_same_fit(fit, expected, ignore=["n_dropped"])
    assert (
        fit.glance()["n_dropped"].item() == DATA.filter(pl.col("h") <= 3, pl.col("x2") < 1).height
    )


def test_probability_weights_give_a_robust_pseudo_likelihood():
    fit = fitted("iv", weights="w", weight_type="probability")
    analytic = fitted("iv", weights="w", vcov="robust")
    assert_close(list(fit.se.values()), list(analytic.se.values()))
    assert_close(fit.glance()["loglik"], analytic.glance()["loglik"] * DATA["w"].mean())
    assert fit.glance()["aic"].item() is None


def test_collinear_terms_are_as_if_never_given():
    data = DATA.with_columns(twice=2 * pl.col("x1"), z4=pl.col("z2") + 10)
    with pytest.warns(iv.IvframeWarning, match="collinearity"):
        fit = iv.probit(
            data, "y ~ x1 + x2 + twice + [d + d2 ~ z1 + z2 + z4 + z3]", het="x1 + twice + s"
        )
    assert fit.omitted == ["[y]twice", "[y]z4", "[lnsigma]twice"]
    assert_same_fit(fit, fitted("both"))
    assert_close(list(statistics(fit).values()), list(statistics(fitted("both")).values()))


@pytest.mark.parametrize("compat", [None, "hip"])
def test_the_start_does_not_matter(compat):
    fit = fitted("both", compat=compat)
    assert fitted("both", compat=compat, start=list(fit.coef.values())).history.height == 1
    assert_same_fit(fitted("both", compat=compat, start={"d": -40, "[lnsigma]s": 2}), fit, 1e-7)
    assert fit.history["objective"].diff().min() > -1e-8
    assert_close(fit.history["objective"][-1], fit.glance()["loglik"])


@pytest.mark.filterwarnings("ignore:.*hardly determine")
def test_a_variance_term_far_from_zero_only_rescales_the_slopes():
    fit, shifted = fitted("both"), fitted("both", DATA.with_columns(pl.col("s") + 100))
    assert_close(shifted.predict(), fit.predict(), 1e-8)
    assert_close(shifted.se["[lnsigma]s"], fit.se["[lnsigma]s"])


@pytest.mark.parametrize("model", ["y ~ 1", "y ~ 0 + x1", "y ~ 0 + [d ~ z1 + z2]", "y ~ [d ~ z1]"])
def test_the_smallest_models(model):
    fit = iv.probit(DATA, model)
    assert_close(fit.predict(statistic="loglik").sum(), fit.glance()["loglik"])
    assert np.isfinite(list(statistics(fit).values())).all()


def test_an_outlier_is_not_separation():
    first = pl.int_range(pl.len()) == DATA["y"].arg_max()
    fit = fitted("plain", DATA.with_columns(x1=pl.when(first).then(1e7).otherwise("x1")))
    assert_close(
        list(fit.coef.values()), list(fitted("plain", DATA.filter(~first)).coef.values()), 1e-6
    )


def test_saving_printing_comparing_and_the_command_line(tmp_path, capsys):
    fit, path = fitted("both"), tmp_path / "rows.parquet"
    DATA.write_parquet(path)
    flags = ["--het", "x1", "s", "--diagnostics", "--save", str(tmp_path / "fit.json")]
    assert main(["probit", str(path), MODELS["both"][0], *flags]) == 0
    assert capsys.readouterr().out == f"{fit}\n\n{fit.diagnostics()}\n"
    loaded = iv.load(tmp_path / "fit.json")
    assert str(loaded) == str(fit)
    assert_close(loaded.predict(DATA, "scores"), fit.predict(DATA, "scores"), 1e-6)
    assert_close(loaded.endogeneity().tidy()["statistic"], statistics(fit)["endogeneity"])
    with pytest.raises(iv.DataError, match="source="):
        loaded.overid()
    assert_close(
        iv.load(tmp_path / "fit.json", DATA).overid().tidy()["statistic"],
        statistics(fit)["overid"],
        1e-7,
    )

    short = fit.summary(first_stages=False, ancillary=False)
    assert short.tidy()["equation"].unique().sort().to_list() == ["lnsigma", "y"]
    assert "first stage" in str(fit) and "first stage" not in short  # noqa: PT018
    table = iv.compare([iv.ols(DATA, "y ~ x1"), fit]).tidy()
    assert table["term"].unique().len() == 7
    assert iv.compare([fit], terms=["[d]z1"]).tidy()["estimate"].item() == fit.coef["[d]z1"]
    assert {
        row["equation"]
        for data in fit.plot().to_dict()["datasets"].values()
        for row in data
        if "equation" in row
    } == {"y", "lnsigma"}
    assert_close(
        fit.nlcom("[ancillary]rho[d] * 2").tidy()["std_error"], 2 * fit.se["[ancillary]rho[d]"]
    )
    assert fit.describe_sample().tidy()["term"].to_list()[-1] == "s"


def test_a_large_sample_recovers_the_parameters_in_few_scans():
    fit = fitted("both", probit_data(n=400_000))
    errors = [(fit.coef[name] - value) / fit.se[name] for name, value in TRUTH.items()]
    assert np.abs(errors).max() < 3.5
    assert max(fit.se.values()) < 0.01
    assert fit.explain().tidy().height <= 8


@pytest.mark.parametrize("rho", [0.999, -0.99999])
def test_a_correlation_near_one(rho):
    data = probit_data(n=20_000, rho=(rho, 0.2 * rho), het=0, effects=(0.6, 0))
    fit = fitted("iv", data, vcov="hessian")
    name = "[ancillary]rho[d]"
    assert abs(fit.coef[name]) < 1
    assert abs(fit.coef[name] - rho) < 3 * fit.se[name] < 1e-3


@pytest.mark.parametrize(
    ("name", "truth", "options", "tests"),
    [
        ("both", {"rho": (0, 0), "het": 0}, {}, ["endogeneity", "overid", "heteroskedasticity"]),
        ("both", {}, {}, ["overid"]),
        ("heteroskedastic", {"het": 0, "effects": (0, 0)}, {}, ["heteroskedasticity", "normality"]),
        ("iv", {"het": 0, "effects": (0.6, 0), "shared": 0.5}, {"cluster": "g"}, ["overid"]),
        ("plain", {"het": 0, "effects": (0, 0), "shared": 0.5}, {"cluster": "g"}, ["normality"]),
    ],
)
def test_the_size_of_the_default_tests(name, truth, options, tests):
    tables = [
        fitted(name, probit_data(seed, 4_000, **truth), **options).diagnostics().tidy()
        for seed in range(200)
    ]
    rates = pl.concat(tables).group_by("test").agg((pl.col("p_value") < 0.05).mean())
    for test in tests:
        assert 0.01 <= rates.filter(test=test)["p_value"].item() <= 0.1, test
