"""What must not change a diagnostic, and what each one refuses."""

import copy
import datetime
import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import duckdb
import numpy as np
import polars as pl
import pytest
from oracles.systems import SIMULTANEOUS_SYSTEM, SYSTEM, system_data
from support.helpers import COVARIANCES, IN_TIME, MODEL, assert_close, panel_data
from support.pairwise import in_pairs

import ivframe as iv
from ivframe.cli import main
from ivframe.diagnostics.break_p_values import break_p_value

DATA = panel_data(periods=30).with_columns((pl.col("x1", "d", "z1", "y") * 1024).round() / 1024)
SOME = {
    name: {**IN_TIME, **COVARIANCES[name]}
    for name in ("unadjusted", "robust", "cluster", "bartlett")
}


def numbers(fit, breaks=True):
    tables = [fit.diagnostics().tidy(), fit.weak_robust().tidy()]
    if breaks:
        tables += [fit.structural_break(trim=0.3).tidy(), fit.structural_break(1985).tidy()]
    columns = pl.concat(table.select("statistic", "df", "df_denom") for table in tables)
    stage = fit.first_stage()
    parts = [columns, stage.tidy().drop("term", "p_value"), stage.critical_values["critical_value"]]
    return np.concatenate([part.fill_null(-1).to_numpy().ravel() for part in parts])


@pytest.fixture(scope="module")
def expected_of():
    """Set up before `streamed`, and so by the path of small data."""
    return {name: numbers(iv.tsls(DATA, MODEL, **options)) for name, options in SOME.items()}


@in_pairs
@pytest.mark.parametrize("name", SOME)
@pytest.mark.parametrize("is_relation", [False, True])
def test_any_source_order_or_kernel(name, is_relation, compute, expected_of, streamed, tmp_path):
    options, expected = SOME[name], expected_of[name]
    DATA.reverse().write_parquet(path := tmp_path / "data.parquet")
    with duckdb.connect() as connection:
        source = connection.read_parquet(str(path)) if is_relation else path
        assert_close(numbers(iv.tsls(source, MODEL, compute=compute, **options)), expected, 1e-8)


@pytest.mark.parametrize("name", SOME)
def test_units_and_origins(name, expected_of, compute):
    moved = DATA.with_columns(
        pl.col("x1", "z1") + 1.7e9, (pl.col("d") + 1e6) * 2**-40, pl.col("y", "z2") * -1e12
    )
    fit = iv.tsls(moved, MODEL, compute=compute, **SOME[name])
    assert_close(numbers(fit), expected_of[name], 1e-9)


@pytest.mark.parametrize("name", ["unadjusted", "robust", "cluster"])
def test_frequency_weights_repeat_rows(name, compute):
    repeated = DATA[np.repeat(np.arange(DATA.height), DATA["count"])].with_columns(
        unit=pl.int_range(pl.len())
    )
    options = {**SOME[name], "compute": compute}
    weighted = iv.tsls(DATA, MODEL, weights="count", weight_type="frequency", **options)
    expected = iv.tsls(repeated, MODEL, **options)
    assert_close(numbers(weighted, breaks=False), numbers(expected, breaks=False), 1e-8)


@pytest.mark.parametrize("name", SOME)
def test_redundant_columns_and_dropped_rows(name, expected_of):
    holes = DATA.head(3).with_columns(z3=None, unit=pl.col("unit") + 100)
    data = pl.concat([DATA, holes], how="vertical_relaxed").with_columns(
        again=pl.col("z2") + 10, twice=2 * pl.col("x1")
    )
    with pytest.warns(iv.IvframeWarning, match="collinearity"):
        fit = iv.tsls(data, "y ~ x1 + twice + x2 + [d ~ z1 + z2 + again + z3]", **SOME[name])
    assert_close(numbers(fit), expected_of[name], 1e-8)


def test_the_estimator_does_not_change_the_first_stage():
    expected = iv.tsls(DATA, MODEL, vcov="robust")
    for estimator in (iv.liml, iv.gmm, iv.cue):
        fit = estimator(DATA, MODEL, vcov="robust")
        assert fit.first_stage().glance().equals(expected.first_stage().glance())
        assert fit.weak_robust().confidence_sets.equals(expected.weak_robust().confidence_sets)


def test_endogenous_regressors_that_sum_to_an_instrument_cost_one_degree_of_freedom():
    data = DATA.with_columns(rest=pl.col("z4") - pl.col("d"))
    for vcov in ("unadjusted", "robust"):
        both = iv.tsls(data, "y ~ [d + rest ~ z1 + z2 + z4]", vcov=vcov).endogeneity().tidy()
        one = iv.tsls(data, "y ~ z4 + [d ~ z1 + z2]", vcov=vcov).endogeneity().tidy()
        assert_close(both.select("statistic", "df"), one.select("statistic", "df"))


@pytest.mark.parametrize("estimator", [iv.tsls, iv.gmm])
def test_cluster_dummies_leave_every_instrument_test(estimator):
    within = DATA.with_columns(
        pl.col(c) - pl.col(c).mean().over("g") for c in ("y", "d", "z1", "z2")
    )
    dummies = estimator(DATA, "y ~ C(g) + [d ~ z1 + z2]", cluster="g").diagnostics().tidy()
    demeaned = estimator(within, "y ~ 0 + [d ~ z1 + z2]", cluster="g").diagnostics().tidy()
    assert dummies["statistic"].null_count() == 0
    unscaled = pl.col("test").is_in(["c", "hansen_j", "kp_lm"])
    assert_close(dummies.filter(unscaled)["statistic"], demeaned.filter(unscaled)["statistic"])


@in_pairs
@pytest.mark.parametrize(
    "as_time",
    [
        lambda t: pl.date(t, 1, 1),
        lambda t: pl.datetime(t, 7, 1, 12).dt.replace_time_zone("Asia/Tokyo"),
        lambda t: t.cast(pl.Float64),
        lambda t: t.cast(pl.String),
    ],
)
@pytest.mark.parametrize("name", ["robust", "cluster"])
def test_a_break_date_of_any_type_can_be_tested_as_known(as_time, name, either_size):
    data = DATA.with_columns(t=as_time(pl.col("t")))
    step = "observed" if data["t"].dtype == pl.String else None
    fit = iv.tsls(data, MODEL, time_step=step, **SOME[name])
    found, expected = fit.structural_break(), iv.tsls(DATA, MODEL, **SOME[name]).structural_break()
    assert data.filter(DATA["t"] == expected.break_at)["t"][0] == found.break_at
    known = fit.structural_break(found.break_at)
    assert_close(known.tidy()["statistic"], expected.tidy()["statistic"][0])
    assert known.break_at is None


def test_a_date_may_be_given_as_text():
    fit = iv.ols(DATA.with_columns(t=pl.date("t", 1, 1)), "y ~ x1", **IN_TIME)
    expected = fit.structural_break(datetime.date(1985, 1, 1)).tidy()
    assert fit.structural_break("1984-06-30").tidy().equals(expected)


@pytest.mark.parametrize(
    ("kind", "statistic", "k", "trim", "expected"),
    [
        ("sup", 8.68, 1, 0.15, 0.04839300103),
        ("sup", 20, 5, 0.10, 0.03031751406),
        ("sup", 45, 20, 0.20, 0.02220122208),
        ("ave", 4.61, 2, 0.15, 0.0503644417),
        ("ave", 7, 3, 0.10, 0.02113804329),
        ("exp", 5, 3, 0.05, 0.02771966383),
        ("exp", 6, 5, 0.20, 0.05019806718),
    ],
)
def test_break_p_values_match_strucchange(kind, statistic, k, trim, expected):
    assert break_p_value(kind, statistic, k, trim) == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize(("kind", "k"), [("ave", 1), ("ave", 2), ("exp", 2), ("exp", 3)])
def test_break_p_values_never_rise(kind, k):
    p_values = [break_p_value(kind, x, k, 0.15) for x in range(0, 100, 4)]
    assert (np.diff(p_values) <= 0).all()
    assert p_values[-1] < 1e-3


def test_critical_values_are_never_extrapolated():
    def criteria(model, **options):
        return set(DATA.iv.first_stage(model, **options).critical_values["criterion"])

    assert criteria("y ~ [d ~ z1 + z2]") == {"tsls_size", "liml_size"}
    assert criteria("y ~ [d + d2 + x1 ~ z1 + z2 + z3 + z4 + x2]") == {"tsls_bias"}
    assert criteria("y ~ [d + d2 + x1 ~ z1 + z2 + z3]") == set()
    for options in ({"vcov": "robust"}, {"weights": "w"}):
        assert criteria(MODEL, **options) == set()
        assert len(criteria(MODEL, force_nonrobust=True, **options)) == 3
        plain, forced = (
            iv.first_stage(DATA, MODEL, force_nonrobust=f, **options) for f in (False, True)
        )
        assert plain.glance().equals(forced.glance().with_columns(min_eigenvalue=None))


@pytest.mark.parametrize(
    ("options", "warning"),
    [({}, "16.38, Stock and Yogo"), ({"vcov": "robust"}, "23.11, Montiel Olea")],
)
def test_weak_instruments_are_pointed_out(options, warning):
    weak = iv.tsls(DATA, "y ~ [d ~ z4]", **options)
    for result in (weak.diagnostics(), weak.first_stage()):
        text = " ".join(str(result).split())
        assert f"below {warning}" in text
        assert "use weak_robust()" in text
    assert "look weak" not in str(iv.tsls(DATA, MODEL, **options).diagnostics())


def test_diagnostics_holds_what_applies_and_says_what_does_not():
    def groups(fit):
        return fit.diagnostics().tidy()["group"].unique(maintain_order=True).to_list()

    fit = iv.tsls(DATA, MODEL)
    assert groups(fit) == ["endogeneity", "overid", "first_stage"]
    assert fit.diagnostics().tidy().filter(group="overid").drop("group").equals(fit.overid().tidy())
    assert str(fit.diagnostics()).count("H0: ") == 5
    assert groups(iv.liml(DATA, "y ~ [d ~ z1]")) == ["first_stage"]
    weighted = iv.tsls(DATA, MODEL, weights="w")
    assert (groups(weighted), "force_weights=True" in str(weighted.diagnostics())) == (
        ["first_stage"],
        True,
    )
    assert iv.ols(DATA, "y ~ x1").diagnostics().tidy().shape == (0, 6)


def test_names_stay_text():
    fit = iv.tsls(DATA.rename({"d": "<b>[d"}), "y ~ [`<b>[d` ~ z1 + z2]", **IN_TIME)
    for result in (
        fit.diagnostics(),
        fit.first_stage(),
        fit.weak_robust(),
        fit.structural_break(terms="<b>[d"),
    ):
        assert "<b>[d" in str(result)
        assert "<b>" not in result._repr_html_()


def test_the_command_line(tmp_path, capsys):
    DATA.write_parquet(path := tmp_path / "data.parquet")
    command = ["tsls", str(path), MODEL, "--diagnostics"]
    assert main(command) == 0
    assert "Wu-Hausman" in capsys.readouterr().out
    assert main([*command, "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)["diagnostics"][0]["test"] == "durbin"
    assert main([*command, "--format", "csv"]) == 2


SCANNING = {
    "endogeneity": lambda fit: fit.endogeneity(),
    "first_stage": lambda fit: fit.first_stage(),
    "weak_robust": lambda fit: fit.weak_robust(),
    "diagnostics": lambda fit: fit.diagnostics(),
    "unknown break": lambda fit: fit.structural_break(),
    "known break": lambda fit: fit.structural_break(1985),
}


@in_pairs
@pytest.mark.parametrize("test", SCANNING.values(), ids=SCANNING)
@pytest.mark.parametrize("change", [pl.col("z3").reverse(), pl.col("t") + 1])
def test_a_source_that_changed_since_the_fit(test, change, compute, either_size, tmp_path):
    DATA.write_parquet(path := tmp_path / "data.parquet")
    fit = iv.tsls(path, MODEL, vcov="robust", compute=compute, **IN_TIME)
    DATA.with_columns(change).write_parquet(path)
    with pytest.raises(iv.DataError, match="changed during or since the fit"):
        test(fit)


def test_what_needs_no_scan_outlives_the_source(tmp_path):
    DATA.write_parquet(path := tmp_path / "data.parquet")
    plain, robust = (iv.tsls(path, MODEL, vcov=vcov) for vcov in ("unadjusted", "robust"))
    path.unlink()
    assert_close(numbers(plain, breaks=False), numbers(iv.tsls(DATA, MODEL), breaks=False))
    assert robust.overid().tidy().height == 2
    with pytest.raises(iv.DataError, match="could not be read"):
        robust.endogeneity()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda fit: pickle.loads(pickle.dumps(fit))])
def test_a_pickled_fit_leaves_its_rows_behind(clone):
    large = pl.concat([DATA] * 50).with_columns(
        unit=pl.int_range(pl.len()) // DATA.height * 8 + pl.col("unit")
    )
    fit = iv.gmm(large, MODEL, vcov=iv.HAC(2), **IN_TIME)
    system = iv.suregub(system_data(holes=0.2), SYSTEM, method="gls", cluster="g")
    assert len(pickle.dumps(fit)) < 20_000
    assert (str(clone(fit)), str(clone(system))) == (str(fit), str(system))
    assert clone(fit).overid().tidy().equals(fit.overid().tidy())
    with pytest.raises(iv.DataError, match="has no source"):
        clone(fit).first_stage()


def test_one_fit_can_be_tested_from_several_threads(streamed):
    fit = iv.tsls(DATA, MODEL, cluster="g")
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: fit.endogeneity().tidy()["statistic"][0], range(8)))
    assert_close(results, results[0])


LATE = pl.col("t") > 1995
FITS = {
    "ols": lambda: iv.ols(DATA, "y ~ x1", **IN_TIME),
    "tsls": lambda: iv.tsls(DATA, "y ~ x1 + [d + d2 ~ z1 + z2 + z4]", **IN_TIME),
    "robust": lambda: iv.tsls(DATA, "y ~ [d + d2 ~ z1 + z2 + z4]", vcov="robust"),
    "hac": lambda: iv.tsls(DATA, MODEL, vcov=iv.HAC(2), **IN_TIME),
    "exact": lambda: iv.tsls(DATA, "y ~ [d ~ z1]"),
    "liml": lambda: iv.liml(DATA, MODEL, **IN_TIME),
    "gmm": lambda: iv.gmm(DATA, MODEL),
    "weighted": lambda: iv.gmm(DATA, MODEL, weights="w", weight_type="probability"),
    "importance": lambda: iv.tsls(DATA, MODEL, weights="w", weight_type="importance"),
    "perfect": lambda: iv.tsls(DATA.with_columns(y=2 * pl.col("d")), MODEL, **IN_TIME),
    "few clusters": lambda: iv.tsls(DATA, "y ~ [d ~ C(g)]", cluster="t"),
    "pooled": lambda: iv.ols(DATA, "y ~ x1", time="t"),
    "late dummy": lambda: iv.ols(DATA.with_columns(late=LATE), "y ~ late", **IN_TIME),
    "series": lambda: iv.ols(DATA.filter(unit=0), "y ~ x1", time="t", vcov="robust"),
    "first stage": lambda: iv.first_stage(DATA, MODEL, **IN_TIME).fits["d"],
    "sureg": lambda: iv.sureg(system_data(), SYSTEM),
    "reg3": lambda: iv.reg3(system_data(), ["q1 ~ x1 + q2", "q2 ~ x2 + q1"]),
    "2sls": lambda: iv.reg3(system_data(), SIMULTANEOUS_SYSTEM, method="2sls"),
}


@pytest.mark.parametrize(
    ("fit", "call", "message"),
    [
        *(
            ("ols", f"{name}()", "needs an endogenous regressor.*tsls")
            for name in ("endogeneity", "overid", "first_stage", "weak_robust")
        ),
        *(
            ("perfect", f"{name}()", "the fit is perfect")
            for name in ("endogeneity", "overid", "weak_robust", "structural_break")
        ),
        *(
            (fit, f"{name}()", "force_weights=True")
            for fit in ("weighted", "importance")
            for name in ("endogeneity", "overid")
        ),
        *(("few clusters", f"{name}()", "only 30") for name in ("overid", "weak_robust")),
        ("exact", "overid()", "exactly identified.*first_stage"),
        ("liml", "endogeneity()", "Fit with tsls or gmm"),
        ("liml", "structural_break()", "Fit with ols or tsls"),
        ("robust", "endogeneity('d')", "fit with gmm"),
        ("tsls", "endogeneity('x1')", "not an endogenous regressor"),
        ("tsls", "endogeneity('dd2')", "Did you mean 'd2'"),
        ("tsls", "overid(prewhiten=1)", "HAC"),
        ("hac", "overid(prewhiten=-1)", "whole number"),
        ("hac", "endogeneity(prewhiten=40)", "smaller prewhiten="),
        ("gmm", "overid(force_nonrobust=True)", "tsls and liml only"),
        ("gmm", "endogeneity(force_weights=1)", "True or False"),
        ("tsls", "weak_robust({'d': 1})", "needs a number for 'd2'"),
        ("tsls", "weak_robust({'x1': 1})", "no endogenous regressor"),
        ("tsls", "weak_robust(level=95)", "between 0 and 1"),
        ("tsls", "weak_robust(float('nan'))", "finite number"),
        ("robust", "structural_break()", "needs time="),
        ("pooled", "structural_break()", "repeats the period.*panel="),
        ("pooled", "structural_break(1985)", "repeats the period.*panel="),
        ("ols", "structural_break(trim=0.5)", "between 0 and 0.5"),
        ("ols", "structural_break(trim=0.499)", "smaller trim="),
        ("ols", "structural_break(trim=0.001)", "larger trim="),
        ("ols", "structural_break(1985, trim=0.2)", "Leave out at= or trim="),
        ("ols", "structural_break(1970)", "at=1970 leaves a regime with no rows"),
        ("ols", "structural_break([1985, 2050])", "at=2050 leaves a regime with no rows"),
        ("ols", "structural_break('1985-01-01')", "not a time of 't'"),
        ("ols", "structural_break([])", "at= takes"),
        ("ols", "structural_break(terms='x')", "Did you mean 'x1'"),
        ("late dummy", "structural_break()", "A break at 1975 cannot be tested.*terms="),
        ("series", "structural_break(1972)", "a regime has too few rows"),
        ("first stage", "structural_break(1985)", "fit it with ols"),
        ("sureg", "overid()", "needs reg3"),
        ("2sls", "overid()", 'method="3sls"'),
        ("reg3", "overid()", "exactly identified"),
    ],
)
@pytest.mark.filterwarnings("ignore:The fit is perfect")
def test_a_test_that_does_not_apply_names_what_does(fit, call, message):
    with pytest.raises(iv.IvframeError, match=message):
        eval(f"fit.{call}", {"fit": FITS[fit]()})


def test_a_term_that_is_constant_in_a_regime_is_left_out_of_a_known_break():
    with pytest.warns(iv.IvframeWarning, match="collinear within a regime"):
        result = FITS["late dummy"]().structural_break(1985)
    assert (result.tidy()["df"].to_list(), "Left out as collinear" in str(result)) == ([1, 1], True)


def test_too_few_clusters_leave_the_r_squared():
    stage = FITS["few clusters"]().first_stage()
    assert stage.tidy().select(pl.col("f").is_null(), pl.col("r2") > 0).row(0) == (True, True)
    assert "there are only 30" in " ".join(str(stage).split())
