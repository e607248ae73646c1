"""Absorbed effects on any keys and sources, what follows the fit, and what is refused."""

import pickle
from datetime import date, datetime

import duckdb
import numpy as np
import polars as pl
import pytest
from support.effects import DATA, with_dummies
from support.helpers import IN_TIME, MODEL, assert_close, assert_same_fit

import ivframe as iv
from ivframe.cli import main

A = pl.col("a")
FIT = iv.tsls(DATA, f"{MODEL} | a + b", cluster="g")
KEYS = {
    "text": pl.format("it's {}", A),
    "enum": A.cast(pl.String).cast(pl.Enum(list(map(str, range(24))))),
    "wide": (A - 12) * 2**58 + 1,
    "unsigned": A.cast(pl.UInt64) + pl.lit(2**63, pl.UInt64),
    "float": (A - 12) / 4,
    "decimal": (A / 4).cast(pl.Decimal(9, 2)),
    "huge": A.cast(pl.Int128) + pl.lit(2**100, pl.Int128),
    "date": pl.lit(date(1969, 12, 20)) + pl.duration(days=A),
    "zoned": (pl.lit(datetime(2020, 10, 24, 12)) + pl.duration(hours=A))
    .dt.replace_time_zone("UTC")
    .dt.convert_time_zone("Europe/Rome"),
    "nanoseconds": A.cast(pl.Datetime("ns")),
    "binary": A.cast(pl.String).cast(pl.Binary),
}


@pytest.mark.parametrize("key", KEYS)
def test_keys_of_any_type(key, streamed, tmp_path):
    data = DATA.with_columns(a=KEYS[key])
    fit = iv.tsls(data, f"{MODEL} | a + b", cluster="g")
    assert_same_fit(fit, FIT)
    fit.save(tmp_path / "fit.json")
    loaded = iv.load(tmp_path / "fit.json")
    assert loaded.fixed_effects().equals(fit.fixed_effects())
    found = [loaded.predict(data), data.select(fit.expr()).to_series()]
    if key != "huge":  # which Arrow cannot hand to DuckDB
        found.append(duckdb.sql(f"SELECT {fit.to_sql()} FROM data").pl().to_series())
    for each in found:
        np.testing.assert_allclose(each, FIT.predict(), atol=1e-9)
    assert_same_fit(iv.ols(data, "y ~ x1 | a^c"), iv.ols(DATA, "y ~ x1 | c^a"))


def test_a_combination_of_many_levels(streamed):
    data = pl.concat([DATA, DATA.with_columns(pl.col("y", "x1").reverse())]).with_columns(
        many=pl.col("unit") * 100 + pl.col("t")
    )
    combined = data.with_columns(both=pl.format("{}/{}", "kind", "many"))
    assert_same_fit(iv.ols(data, "y ~ x1 | kind^many"), iv.ols(combined, "y ~ x1 | both"))


def test_every_spelling():
    lists = {"exog": ["x1", "x2"], "endog": "d", "instruments": ["z1", "z2", "z3"]}
    for model, options in [
        ("y ~ x1 + x2 | a + b | d ~ z1 + z2 + z3", {}),
        ("y ~ 0 + x1 + x2 + [d ~ z1 + z2 + z3] | C(a) + b + a", {}),
        ("y x1 x2 (d = z1 z2 z3)", {"absorb": ["a", "b"]}),
        ("y", {**lists, "absorb": "a + b"}),
    ]:
        assert str(DATA.iv.tsls(model, cluster="g", **options)) == str(FIT)


@pytest.mark.parametrize("options", [{"cluster": "h"}, {"vcov": iv.HAC(2), **IN_TIME}], ids=str)
def test_any_source_in_any_order(options, compute, streamed, tmp_path):
    model = "y ~ x1 + kind + [d ~ z1 + z2] | a + b"
    expected, shuffled = iv.tsls(DATA, model, **options), DATA.sort("x2")
    shuffled.write_parquet(tmp_path / "rows.parquet")
    for source in (tmp_path / "rows.parquet", duckdb.from_arrow(shuffled.to_arrow())):
        fit = iv.tsls(source, model, compute=compute, **options)
        assert_same_fit(fit, expected)
        assert_close(
            fit.fixed_effects()["estimate"] + 50, expected.fixed_effects()["estimate"] + 50
        )
        assert_close(
            fit.diagnostics().tidy()["statistic"], expected.diagnostics().tidy()["statistic"], 1e-7
        )


def test_units_shifts_and_large_effects_cost_no_accuracy():
    data = DATA.with_columns(
        pl.col("x1") * 1e-60, pl.col("x2") + 1e6 * (A + pl.col("b")), pl.col("y") + 1e7
    )
    fit = iv.tsls(data, f"{MODEL} | a + b", cluster="g")
    assert_close(fit.tidy()["statistic"], FIT.tidy()["statistic"], 1e-6)


def test_what_the_effects_explain_is_omitted():
    data = DATA.with_columns(sum=A.sqrt() + pl.col("b").log1p(), like=pl.col("x1") + A, size=A % 4)
    with pytest.warns(iv.IvframeWarning, match="absorbed effects"):
        fit = iv.tsls(
            data,
            "y ~ sum + x1 + like + C(size) + x2 + [d ~ z1 + z2 + z3 + I(2 * sum)] | a + b",
            cluster="g",
        )
    assert fit.omitted == ["sum", "like", "size[1]", "size[2]", "size[3]", "I(2 * sum)"]
    assert_same_fit(fit, FIT)
    np.testing.assert_allclose(fit.predict(), FIT.predict(), atol=1e-9)
    with pytest.raises(iv.IdentificationError, match="too few instruments"):
        iv.tsls(data, "y ~ x1 + [d ~ sum] | a + b")
    with pytest.raises(iv.IdentificationError, match="explained by the absorbed effects"):
        iv.ols(data, "y ~ sum | a + b")
    with pytest.warns(iv.IvframeWarning, match="The fit is perfect"):
        assert iv.ols(data, "sum ~ x1 | a + b").se == {"x1": 0}


def test_the_effects_are_the_dummies_coefficients():
    effects = iv.ols(DATA, "y ~ x1 | kind + a").fixed_effects()
    expected = iv.ols(DATA, "y ~ 0 + C(a) + kind + x1").coef
    assert effects.columns == ["effect", "kind", "a", "estimate"]
    assert effects["kind"].head(3).to_list() == ["a", "b", "c"]
    assert effects["estimate"][0] == 0
    wanted = [expected[name] for name in ("kind[b]", "kind[c]", *(f"a[{i}]" for i in range(24)))]
    assert_close(effects["estimate"][1:], wanted)
    assert FIT.fixed_effects().filter(estimate=0)["b"].to_list() == [0, 10, 20]


def test_predictions_are_null_where_the_effects_are_unknown():
    new = (
        DATA.head(1)
        .select("x1", "x2", "d")
        .join(pl.DataFrame({"a": [0.0, 0.5, 99, None, 0], "b": [1, 1, 1, 1, 10]}), how="cross")
    )
    in_sql = duckdb.sql(f"SELECT {FIT.to_sql()} FROM new").pl().to_series()
    for found in (FIT.predict(new), new.select(FIT.expr()).to_series(), in_sql):
        assert found.is_null().to_list() == [False, True, True, True, True]
    with pytest.raises(iv.DataError, match="no column 'b'"):
        FIT.predict(new.drop("b"))


@pytest.mark.parametrize(
    ("key", "new"),
    [
        (KEYS["zoned"], A.dt.replace_time_zone(None)),
        (pl.duration(days=A), A.dt.cast_time_unit("ms")),
    ],
    ids=["zone", "unit"],
)
def test_keys_that_would_be_taken_for_other_levels(key, new):
    data = DATA.with_columns(a=key)
    with pytest.raises(iv.DataError, match="Convert it"):
        iv.ols(data, "y ~ x1 | a").predict(data.with_columns(new))


def test_a_slope_at_each_level_of_an_effect():
    fit = iv.ols(DATA, "y ~ x1:kind | kind")
    assert_close(fit.margins("kind", dydx="x1").tidy()["estimate"], fit.tidy()["estimate"])


def test_tests_effects_tables_and_the_command_line(tmp_path, capsys):
    model = "y ~ x1 + I(x1^2) + kind"
    fit, expected = iv.ols(DATA, model, absorb="a"), with_dummies(iv.ols, DATA, ["a"], model)
    for call in (
        "test('kind')",
        "nlcom('x1 / kind[b]')",
        "margins(dydx=['x1', 'kind'])",
        "contrast('kind')",
    ):
        assert_close(*(eval(f"f.{call}.tidy()['statistic']", {"f": f}) for f in (fit, expected)))
    demeaned = DATA.select(pl.col("y") - pl.col("y").mean().over("a"))["y"]
    assert_close(fit.glance()["within_r2"], 1 - fit.glance()["rss"] / demeaned.dot(demeaned))
    table = iv.compare([fit, expected], terms=["x1"]).to_markdown()
    assert "Absorbed" in table
    assert pickle.loads(pickle.dumps(fit)).predict(DATA).equals(fit.predict())
    DATA.write_parquet(tmp_path / "rows.parquet")
    assert main(["ols", str(tmp_path / "rows.parquet"), model, "--absorb", "a"]) == 0
    assert "a (24 levels)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: iv.sureg(DATA, ["y ~ x1 | a", "d ~ x2"]), r"C\(firm\)"),
        (lambda: iv.reg3(DATA, ["y ~ x1", "d ~ x2"], absorb="a"), r"C\(firm\)"),
        (lambda: iv.probit(DATA, "I(y > 0) ~ x1 | a"), r"C\(firm\)"),
        (lambda: iv.ols(DATA, "y ~ x1 | aa"), "Did you mean 'a'"),
        (lambda: iv.ols(DATA, "y ~ x1 | a", absorb="b"), "Leave out absorb="),
        (lambda: iv.ols(DATA, "y ~ x1", absorb=A), "names of columns"),
        (lambda: iv.ols(DATA, "y ~ x1 | x2"), "alone in some level"),
        (lambda: iv.ols(DATA.with_columns(a=None), "y ~ x1 | a"), "No rows are left"),
        (
            lambda: iv.ols(DATA.head(4).with_columns(a=pl.Series([0, 0, 1, 1])), "y ~ x1 + x2 | a"),
            "2 absorbed",
        ),
        (
            lambda: iv.ols(iv.moments(DATA, ["y", "x1", "a"]), "y ~ x1 | a"),
            "absorbed effect needs the rows",
        ),
        (lambda: iv.ols(DATA, "y ~ x1").fixed_effects(), "absorbs no effects"),
        (lambda: iv.ols(DATA, "y ~ x1 | a", **IN_TIME).structural_break(), "at="),
        (lambda: FIT.predict(statistic="stdp"), "sampling errors"),
        (lambda: FIT.to_sql("stdf"), "sampling errors"),
        (lambda: FIT.predict(statistic="scores"), "'residuals'"),
        (lambda: FIT.predictnl("exp(xb)"), "sampling errors"),
        (lambda: iv.ols(DATA, "y ~ x1:kind | kind").margins(dydx="kind"), "also has absorbed"),
        (lambda: iv.ols(DATA, "y ~ x1:kind | kind^c").contrast("kind"), "also has absorbed"),
        (lambda: FIT.margins(at={"x1": 1}), "dydx="),
        (lambda: iv.forecast(FIT, DATA, 2000), "sampling errors"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(iv.IvframeError, match=message):
        call()


def test_a_key_that_changes_after_the_fit(streamed, tmp_path):
    DATA.write_parquet(path := tmp_path / "rows.parquet")
    fit = iv.tsls(path, f"{MODEL} | a", vcov="robust")
    DATA.with_columns(A.reverse()).write_parquet(path)
    with pytest.raises(iv.DataError, match="different rows"):
        fit.diagnostics()


def test_overlapping_effects_warn_when_they_score_other_rows():
    data = DATA.with_columns(sector=pl.col("b") % 2)
    fit = iv.ols(data, "y ~ x1 | a + b + sector")
    assert_close(fit.predict().fill_null(0), iv.ols(data, "y ~ x1 | a + b").predict().fill_null(0))
    for call in (lambda: fit.predict(data), fit.expr, fit.to_sql):
        with pytest.warns(iv.IvframeWarning, match="'sector' overlap"):
            call()
    assert fit.predict(data, "sample").any()


def test_predictions_keep_their_order_with_more_levels_than_a_batch_has_rows(streamed):
    data = DATA.with_columns(pair=pl.int_range(pl.len()) * 7 % (DATA.height // 2))
    fit = iv.ols(data.lazy(), "y ~ x1 | pair")
    slope = fit.coef["x1"] * pl.col("x1")
    expected = data.select(slope + (pl.col("y") - slope).mean().over("pair")).to_series()
    assert_close(fit.predict(), expected)
