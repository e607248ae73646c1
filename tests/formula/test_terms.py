"""What terms compute: factors, interactions, transforms, expressions and conditions."""

from datetime import date, datetime

import duckdb
import formulaic
import numpy as np
import polars as pl
import polars.selectors as cs
import pytest
from support.helpers import MODEL, assert_close, assert_same_fit
from support.pairwise import in_pairs

import ivframe as iv

x1, x2 = pl.col("x1"), pl.col("x2")


@pytest.fixture(params=["polars", "duckdb"])
def source(request):
    """Terms are computed by polars or by SQL, according to where the data are."""
    if request.param == "polars":
        yield lambda frame: frame
    else:
        with duckdb.connect() as connection:
            yield lambda frame: connection.from_arrow(frame.to_arrow())


@pytest.mark.parametrize(
    "terms",
    [
        "kind + C(region)",
        "0 + kind + C(region)",
        "kind * C(region)",
        "kind:C(region)",
        "0 + kind:C(region)",
        "kind + kind:C(region)",
        "x1 * kind",
        "x1:kind",
        "kind:x1 + x1 + kind",
        "x1:kind:C(region) + x1",
        "(x1 + x2 + kind)^2",
        "0 + x1 * kind * C(region)",
    ],
)
def test_factors_span_what_formulaic_spans(data, compute, terms):
    X = formulaic.model_matrix(terms.replace("^", "**"), data.to_pandas()).to_numpy(dtype=float)
    _, rss, rank, _ = np.linalg.lstsq(X, data["y"].to_numpy())
    glance = iv.ols(data, f"y ~ {terms}", compute=compute).glance()
    assert glance["n_params"].item() == rank
    assert_close(glance["rss"].item(), rss[0])


@in_pairs
@pytest.mark.parametrize(
    ("term", "expression"),
    [
        ("log(x2)", x2.log()),
        ("exp(x1)", x1.exp()),
        ("sqrt(abs(x1))", x1.abs().sqrt()),
        ("sqrt(x1)", x1.sqrt()),
        ("I(-x1^2 / 100 - 0.1)", -(x1**2) / 100 - 0.1),
        ("I(region / 3)", pl.col("region") / 3),
        ("I((region - 3) % 3)", (pl.col("region") - 3) % 3),
        ("I(x1 > 0)", x1 > 0),
        ("I(!(x1 >= 0) | x2 < 2 & kind != 'a')", (x1 < 0) | (x2 < 2) & (pl.col("kind") != "a")),
        ("I((x1 > 0) * x2 + (kind == 'b'))", (x1 > 0) * x2 + (pl.col("kind") == "b")),
        ("x1:x2", x1 * x2),
    ],
)
def test_transforms(data, source, compute, term, expression):
    fit = iv.ols(source(data), f"y ~ {term}", compute=compute)
    assert list(fit.coef) == ["Intercept", term]
    assert_same_fit(fit, iv.ols(data.with_columns(v=expression), "y ~ v"), names=False)


@in_pairs
@pytest.mark.parametrize("term", ["I(x1 > 0)", "I(x1 != 0 | x2 > 3)", "I(x2 * x1^0)", "C(x1 > 0)"])
@pytest.mark.parametrize("missing", [None, float("nan")])
def test_a_missing_input_makes_a_missing_term(data, source, compute, term, missing):
    holed = data.with_columns(x1=pl.when(x1 > 1).then(missing).when(x1 > 0).then(x1).otherwise(0.0))
    fit = iv.ols(source(holed), f"y ~ {term}", compute=compute)
    assert fit.glance()["n_dropped"].item() == (data["x1"] > 1).sum()


def test_a_dummy_has_its_groups_mean(data, source, compute):
    fit = iv.ols(source(data), "y ~ C(kind, base='b')", compute=compute)
    means = dict(data.group_by("kind").agg(pl.col("y").mean()).rows())
    expected = {f"kind[{level}]": means[level] - means["b"] for level in "ac"}
    assert fit.coef == pytest.approx({"Intercept": means["b"], **expected})


@in_pairs
@pytest.mark.parametrize(
    ("levels", "term", "names"),
    [
        (pl.Series([10, 9, -1]), "C(f)", ["9", "10"]),
        (pl.Series([10, 9, -1]), "C(f, base=10)", ["-1", "9"]),
        (pl.Series([2.0, 0.5, -0.0, 0.0]), "C(f, base=0.5)", ["0", "2"]),
        (pl.Series([2**60, 2**60 + 1]), "C(f)", [str(2**60 + 1)]),
        (pl.Series([True, False]), "C(f)", ["1"]),
        (pl.Series(["b", "a", "B", ""]), "f", ["B", "a", "b"]),
        (pl.Series(["z", "y", "x"], dtype=pl.Categorical), "f", ["y", "z"]),
        (pl.Series(["o'k", "a", '"); --', "$x {0}", "n\0l"]), "f", ["$x {0}", "a", "n\0l", "o'k"]),
        (
            pl.Series([date(2020, 1, 2), date(2019, 5, 1)]),
            "C(f, base='2020-01-02')",
            ["2019-05-01"],
        ),
        (
            pl.Series([datetime(2020, 1, 2, 3), datetime(2019, 5, 1)]),
            "C(f)",
            ["2020-01-02 03:00:00"],
        ),
    ],
)
def test_levels_and_their_names(data, source, compute, levels, term, names):
    frame = data.with_columns(f=levels[np.arange(data.height) % len(levels)])
    fit = iv.ols(source(frame), f"y ~ {term}", compute=compute)
    assert list(fit.coef) == ["Intercept", *(f"f[{name}]" for name in names)]


def test_an_enum_keeps_its_order(data, compute, either_size):
    ordered = data.with_columns(pl.col("kind").cast(pl.Enum(["unused", "c", "a", "b"])))
    with duckdb.connect() as connection:
        table = connection.from_arrow(data.to_arrow())
        relation = table.project("y, t, unit, x1, kind::ENUM('unused', 'c', 'a', 'b') AS kind")
        for source in (ordered, ordered.to_pandas(), ordered.to_arrow(), relation):
            for where in (None, x1 > -1):
                options = {"time": "t", "panel": "unit", "where": where, "compute": compute}
                fit = iv.ols(source, "y ~ kind + lag(x1)", **options)
                assert list(fit.coef) == ["Intercept", "kind[a]", "kind[b]", "lag(x1)"]


@in_pairs
@pytest.mark.parametrize("how", ["where", "missing", "zero weight"])
def test_levels_come_from_the_estimation_sample(data, source, compute, either_size, how):
    is_other = pl.col("kind") != "a"
    frame, options = data, {"weights": "w", "compute": compute}
    if how == "where":
        options["where"] = "kind != 'a'"
    elif how == "missing":
        frame = data.with_columns(z1=pl.when(is_other).then("z1"))
    else:
        frame = data.with_columns(pl.col("w") * is_other)
    fit = iv.tsls(source(frame), "y ~ kind + [d ~ z1]", **options)
    assert list(fit.coef) == ["Intercept", "kind[c]", "d"]
    expected = iv.tsls(data.filter(is_other), "y ~ kind + [d ~ z1]", weights="w")
    assert_same_fit(fit, expected, ignore=["n_dropped"])


def test_factors_among_endogenous_regressors_and_instruments(data):
    fit = iv.tsls(data, "y ~ kind + [d + d:kind ~ z1 * kind]")
    assert list(fit.coef)[3:] == ["d", "d:kind[b]", "d:kind[c]"]
    alone = iv.tsls(data.filter(kind="b"), "y ~ [d ~ z1]")
    assert_close(fit.coef["d"] + fit.coef["d:kind[b]"], alone.coef["d"])


def test_a_factor_with_one_level_is_omitted(data):
    with pytest.warns(iv.IvframeWarning, match="collinearity: 'kind'"):
        fit = iv.ols(data, "y ~ x1 + kind", where="kind == 'a'")
    assert list(fit.coef) == ["Intercept", "x1"]


def test_expressions_in_the_lists(data, source, compute):
    fit = iv.tsls(
        source(data),
        "y",
        exog=[x1, x1.pow(2).alias("square"), (x2 - x2.mean()).alias("x2")],
        endog="d",
        instruments=cs.starts_with("z"),
        compute=compute,
    )
    made = data.with_columns(square=x1**2, x2=x2 - x2.mean())
    assert_same_fit(fit, iv.tsls(made, "y ~ x1 + square + x2 + [d ~ z1 + z2 + z3 + z4]"))


def test_an_expression_named_like_another_term_is_refused(data):
    with pytest.raises(iv.FormulaError, match="both called 'x1'"):
        iv.ols(data, "y", exog=["x1", x1**2])


@in_pairs
@pytest.mark.parametrize(
    ("where", "keep"),
    [
        ("x1 > 0 & kind != 'a'", (x1 > 0) & (pl.col("kind") != "a")),
        ("z4 > 0", pl.col("z4").fill_nan(-1) > 0),
        ("z4 > 0 or region == 1", (pl.col("z4").fill_nan(-1) > 0) | (pl.col("region") == 1)),
        ("flag", pl.col("flag")),
        ("flag == false", ~pl.col("flag")),
        ("day >= '1975-06-15'", pl.col("day") >= date(1975, 6, 15)),
        (x1 > x1.median(), x1 > x1.median()),
    ],
)
def test_where(data, source, compute, where, keep):
    frame = data.with_columns(
        z4=pl.when(x2 > 4).then(float("nan")).otherwise("z4"),
        flag=pl.col("z4") > 0,
        day=pl.col("t").cast(pl.Date),
    )
    fit = iv.tsls(source(frame), MODEL, where=where, compute=compute)
    assert_same_fit(fit, iv.tsls(frame.filter(keep), MODEL))


@in_pairs
@pytest.mark.parametrize(
    "name", ["X1", "a b", 'q"r', "it's", "^x.*$", "*", "v0", "c0", "w", "tag", "$y", "a`b", "x\ny"]
)
def test_any_column_name(data, compute, either_size, name):
    frame = data.drop("w").with_columns(data["x2"].alias(name))
    quoted = name.replace("`", "``")
    fit = iv.tsls(frame, f"y ~ x1 + `{quoted}` + [d ~ z1 + z2 + z3]", compute=compute)
    assert name in fit.coef
    assert_same_fit(fit, iv.tsls(data, MODEL), names=False)
