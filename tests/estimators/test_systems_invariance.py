"""Systems that must equal one another: spellings, shapes, sources, units and special cases."""

import datetime
import json

import duckdb
import numpy as np
import polars as pl
import pytest
from oracles.systems import SIMULTANEOUS_SYSTEM, SYSTEM, system_data
from support.helpers import assert_close, assert_same_covariance, assert_same_fit, matrix
from support.pairwise import in_pairs
from support.systems import ESTIMATORS, IN_UNITS, every_estimator, long_table, wide_system

import ivframe as iv
from ivframe.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:The pairwise method")

FULL, HOLED = system_data(), system_data(holes=0.25)


@pytest.fixture
def in_pieces(streamed, tune):
    """A long table is widened several periods at a time, where `streamed` takes one or two."""
    tune(PIVOT_PIECE_CELLS=300)


@in_pairs
@pytest.mark.parametrize("method", ["pairwise", "gls"])
@pytest.mark.parametrize("options", [{}, {"cluster": "g", "weights": "w", "small": True}])
@pytest.mark.parametrize("system", [SYSTEM, ["y1 ~ 0 + x1", "y2 ~ x2 + kind"]])
def test_on_balanced_data_suregub_is_sureg(method, system, options, compute):
    fit = iv.suregub(FULL, system, method=method, compute=compute, **options)
    assert_same_fit(fit, iv.sureg(FULL, system, **options))
    assert fit.true_se == fit.se


def test_on_balanced_data_the_likelihood_is_iterated_sureg():
    assert_same_fit(ESTIMATORS["ml"](FULL, SYSTEM), iv.sureg(FULL, SYSTEM, iterate=True, tol=1e-11))


def test_sureg_uses_the_complete_rows():
    complete = HOLED.fill_nan(None).drop_nulls()
    fit = iv.sureg(HOLED, SYSTEM)
    assert_same_fit(fit, iv.sureg(complete, SYSTEM), ignore=["n_dropped"])
    assert set(fit.glance()["n_dropped"]) == {HOLED.height - complete.height}


@pytest.mark.parametrize("options", [{}, {"vcov": "robust"}, {"cluster": "g", "weights": "w"}])
def test_with_the_same_regressors_sureg_is_ols(options):
    fit = iv.sureg(FULL, "(y1 y2 = x1 kind)", dfk=True, small=True, **options)
    for y in ("y1", "y2"):
        columns = ["term", "estimate", "std_error"]
        ours = fit.tidy().filter(equation=y).select(columns)
        assert_close(matrix(ours), matrix(iv.ols(FULL, f"{y} x1 kind", **options).tidy()[columns]))


@pytest.mark.parametrize("options", [{}, {"vcov": "robust"}, {"cluster": "g", "weights": "w"}])
def test_reg3_by_2sls_is_tsls_with_all_the_instruments(options):
    fit = iv.reg3(FULL, SIMULTANEOUS_SYSTEM, method="2sls", **options)
    single = iv.tsls(FULL, "q1 ~ x1 + [q2 ~ x2 + x3]", small=True, **options)
    assert_close(list(fit.coef.values())[:3], list(single.coef.values()))
    assert_same_covariance(matrix(fit.vcov())[:3, :3], matrix(single.vcov()))


def test_without_endogenous_regressors_reg3_is_sureg():
    fit, expected = iv.reg3(FULL, SYSTEM), iv.sureg(FULL, SYSTEM)
    assert_same_fit(fit, expected, ignore=["n_instruments", "j", "j_df", "j_p_value"])
    assert_close(*(each.independence().tidy()["statistic"] for each in (fit, expected)))


def test_the_constant_instruments_an_equation_that_has_none():
    fit = iv.reg3(FULL, "(q1 x1 q2, noconstant) (q2 x2 x3 q1)", method="2sls")
    data = FULL.with_columns(one=1)
    single = iv.tsls(data, "q1 ~ 0 + x1 + [q2 ~ one + x2 + x3]", small=True)
    assert_close(list(fit.se.values())[:2], list(single.se.values()))


def test_what_is_endogenous_in_reg3():
    data = FULL.with_columns(pl.col("q1").exp())
    system = ["log(q1) ~ x1 + I(q2^2) + lag(q2) + c:x2", "q2 ~ x2 + x3 + q1:x1 + [y1 ~ z + w]"]
    with pytest.warns(iv.IvframeWarning, match=r"'q2' gets 'x1', 'lag\(q2\)'"):
        text = " ".join(str(iv.reg3(data, system, endog="c", time="t")).split())
    assert "Endogenous I(q2^2), c:x2, q1:x1, y1 Instruments" in text
    assert "Instruments Intercept, x1, lag(q2), x2, x3, z, w" in text


def test_every_spelling_is_one_system():
    expected = iv.sureg(FULL, ["y1 ~ x1 + C(kind)", "y2 ~ 0 + x2"])
    for system in (
        {"y1": "y1 ~ x1 + kind", "y2": "y2 ~ x2 - 1"},
        ("y1 x1 i.kind", "(y2 x2, nocons)"),
        "(y1 x1 i.kind) (y2: y2 = x2, noconstant)",
        " (y1 ~ x1 + C(kind))\n(y2 ~ 0 + x2)",
    ):
        assert_same_fit(FULL.iv.sureg(system), expected)
    shared = iv.sureg(FULL, ["y1", "y2"], exog=["x1", pl.col("x2")], intercept=False)
    assert_same_fit(shared, iv.sureg(FULL, "(y1 y2 = x1 x2, noconstant)"))


@in_pairs
@every_estimator
@pytest.mark.parametrize("formula", ["{y} ~ {x} + c", "{y} ~ log(abs({x})) + kind"])
@pytest.mark.parametrize("options", [{}, {"cluster": "g", "weights": "w", "where": "t > 4"}])
def test_a_long_table_is_its_wide_form(estimator, formula, options, compute, either_size):
    model = formula.format(y="y", x="x")
    fit = estimator(long_table(HOLED), model, compute=compute, **IN_UNITS, **options)
    expected = estimator(HOLED, wide_system(formula), **options)
    assert_same_fit(fit, expected, names=False, ignore=["n_dropped"])
    assert fit.glance()["equation"].to_list() == ["5", "10", "15"]


@pytest.mark.parametrize(
    ("name", "vcov"),
    [
        *(("gls", vcov) for vcov in ("robust", iv.HAC(2), iv.DriscollKraay(2), iv.Cluster("t"))),
        ("sureg", iv.Cluster("t")),
        ("pairwise", iv.HAC(2)),
        ("ml", "robust"),
        ("reg3", iv.DriscollKraay(2)),
    ],
)
def test_a_long_table_with_lags_and_dates(name, vcov, in_pieces):
    estimator = ESTIMATORS[name]
    wide = HOLED.with_columns(t=datetime.date(2001, 1, 1) + pl.duration(days="t"))
    fit = estimator(long_table(wide, absent=False), "y ~ x + lag(x)", vcov=vcov, **IN_UNITS)
    expected = estimator(wide, wide_system("{y} ~ {x} + lag({x})"), vcov=vcov, time="t")
    assert_same_fit(fit, expected, names=False)


def test_reg3_on_a_long_table_pools_the_units_instruments():
    long = long_table(FULL).with_columns(z=pl.col("x") + pl.col("w").sin())
    wide = FULL.with_columns(
        (pl.col(f"x{i}") + pl.col("w").sin()).alias(f"zx{i}") for i in (1, 2, 3)
    )
    with pytest.warns(iv.IvframeWarning, match="each unit of 'unit' gets those of the others"):
        fit = iv.reg3(long, "y ~ [x ~ z]", **IN_UNITS)
    with pytest.warns(iv.IvframeWarning, match="'5' gets 'zx2', 'zx3'"):
        assert_same_fit(fit, iv.reg3(wide, wide_system("{y} ~ [{x} ~ z{x}]")), names=False)
    assert_same_fit(fit, iv.reg3(long, "y ~ x", endog="x", instruments="z", **IN_UNITS))


def test_units_are_in_sorted_or_enum_order():
    long = long_table(FULL).with_columns(pl.col("unit").cast(pl.String))
    ordered = long.cast({"unit": pl.Enum(["15", "5", "unused", "10"])})
    for data, expected in ((long, ["10", "15", "5"]), (ordered, ["15", "5", "10"])):
        assert iv.sureg(data, "y ~ x", **IN_UNITS).sigma()["equation"].to_list() == expected


@in_pairs
@every_estimator
@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("kind", ["parquet", "relation", "pandas"])
def test_each_source_gives_the_same(estimator, kind, is_long, compute, tmp_path, in_pieces):
    data, system = (long_table(HOLED), "y x kind") if is_long else (HOLED, SYSTEM)
    options = {**(IN_UNITS if is_long else {}), "cluster": "g"}
    expected = estimator(data, system, **options)
    data.reverse().write_parquet(path := tmp_path / "data.parquet")
    with duckdb.cursor() as connection:
        relation = connection.read_parquet(str(path))
        source = {"parquet": path, "relation": relation, "pandas": data.to_pandas()}[kind]
        assert_same_fit(estimator(source, system, compute=compute, **options), expected)


@in_pairs
@every_estimator
@pytest.mark.parametrize("options", [{}, {"vcov": "robust", "small": True}, {"cluster": "g"}])
def test_frequency_weights_repeat_rows(estimator, options, compute, either_patterns):
    repeated = HOLED[np.repeat(np.arange(HOLED.height), HOLED["count"])]
    weights = {"weights": "count", "weight_type": "frequency", "compute": compute}
    fit, expected = (
        estimator(HOLED, SYSTEM, **weights, **options),
        estimator(repeated, SYSTEM, **options),
    )
    assert_same_fit(fit, expected, ignore=["n_dropped"])
    assert_close(*(each.independence().tidy()["statistic"] for each in (fit, expected)))


@in_pairs
@every_estimator
@pytest.mark.parametrize("vcov", ["unadjusted", "robust"])
def test_units_and_origins_do_not_matter(estimator, vcov, compute, either_patterns):
    data = HOLED.with_columns((pl.col("x1", "c", "y3") * 1024).round() / 1024)
    moved = data.with_columns(
        pl.col("x1", "c", "y3") + 1.7e9,
        pl.col("y1") * 1e12,
        pl.col("y2") * 1e-9,
        pl.col("x3") * 1e-40,
    )
    fit, expected = (estimator(d, SYSTEM, vcov=vcov, compute=compute) for d in (moved, data))
    slopes = [each.tidy().filter(pl.col("term") != "Intercept") for each in (fit, expected)]
    assert_close(*(each["statistic"] for each in slopes))
    assert_close(*(each.test("[y1]c", "[y2]c").tidy()["statistic"] for each in (fit, expected)))


@every_estimator
def test_ill_conditioned_equations_keep_their_digits(estimator, compute):
    data = HOLED.with_columns(year=pl.col("t") % 20 + 2000.0, age=pl.col("t") % 20 - 10.0)
    system = ["y1 ~ {0} + I({0}^2) + I({0}^3) + x1", "y2 ~ {0} + I({0}^2) + x2"]
    raw, centred = (
        estimator(data, [f.format(name) for f in system], compute=compute)
        for name in ("year", "age")
    )
    for term in ("[y1]x1", "[y2]x2"):
        assert_close([raw.coef[term], raw.se[term]], [centred.coef[term], centred.se[term]], 1e-7)
    assert_close(raw.glance()["wald"], centred.glance()["wald"], 1e-6)


def test_each_equation_has_the_levels_of_its_own_rows(compute, either_size):
    data = FULL.with_columns(
        y1=pl.when(pl.col("kind") != "a").then("y1"),
        b=pl.col("kind") == "b",
        c=pl.col("kind") == "c",
    )
    fit = iv.suregub(data, ["y1 ~ kind", "y2 ~ kind"], compute=compute)
    assert fit.tidy()["term"].to_list() == [
        "Intercept",
        "kind[c]",
        "Intercept",
        "kind[b]",
        "kind[c]",
    ]
    assert_same_fit(fit, iv.suregub(data, ["y1 ~ c", "y2 ~ b + c"]), names=False)


def test_patterns_that_appear_late_are_streamed(compute, streamed, tune):
    expected = iv.suregub(pl.concat([FULL, HOLED]), SYSTEM, method="gls")
    tune(MOST_PATTERNS=3)
    fit = iv.suregub(pl.concat([FULL, HOLED]), SYSTEM, method="gls", compute=compute)
    assert_same_fit(fit, expected)
    assert "normal equations" in fit.explain()
    assert "normal equations" not in expected.explain()


def test_the_pairwise_sums_are_duckdb_aggregates():
    scans = iv.suregub(HOLED, SYSTEM, cluster="g", compute="sql").explain().tidy()
    assert set(scans["kernel"]) == {"sql"}
    assert "GROUP BY m0, m1, m2" in scans.filter(purpose="cross products on each overlap")["sql"][0]


def test_the_command_line(tmp_path, capsys):
    HOLED.write_parquet(path := tmp_path / "wide.parquet")
    system = "(y1 x1 c) (y2 ~ x2 + c) (y3 x3)"
    flags = ["--method", "gls", "--iterate", "--constraints", "[y1]c = [y2]c", "--format", "json"]
    assert main(["suregub", str(path), system, *flags]) == 0
    printed = json.loads(capsys.readouterr().out)
    expected = iv.suregub(HOLED, SYSTEM, method="gls", iterate=True, constraints="[y1]c = [y2]c")
    assert_close([row["estimate"] for row in printed["tidy"]], expected.tidy()["estimate"])
    assert [row["nobs"] for row in printed["glance"]] == expected.glance()["nobs"].to_list()
    flags = ["--endog", "x1", "--instruments", "z", "w", "--dfk", "--format", "csv"]
    assert main(["reg3", str(path), system, *flags]) == 0
    assert capsys.readouterr().out.startswith("equation,term,estimate")
    assert main(["sureg", str(path), "(y1 x1) (y2 x2"]) == 2
    assert "never closed" in capsys.readouterr().err


@pytest.mark.parametrize("code", [1e13, 1e200])
def test_values_outside_an_equations_rows_do_not_matter(code, compute):
    data = FULL.with_columns(y1=pl.when(pl.int_range(pl.len()) % 5 < 2).then("y1"))
    coded = data.with_columns(x1=pl.when(pl.col("y1").is_null()).then(code).otherwise("x1"))
    fits = (iv.suregub(rows, ["y1 ~ x1", "y2 ~ x2"], compute=compute) for rows in (coded, data))
    assert_same_fit(*fits)
