"""Margins, contrasts, Hausman's test and sample summaries, against the rows and statsmodels."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from oracles.systems import SYSTEM, system_data
from scipy.special import ndtr
from scipy.stats import chi2, f
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.weightstats import DescrStatsW
from support.helpers import MODEL, assert_close, matrix, panel_data
from support.pairwise import in_pairs
from support.systems import IN_UNITS, long_table, wide_system

import ivframe as iv
from ivframe.journal import Journal
from ivframe.postestimation.hausman import hausman

DATA = panel_data().with_columns(x2=pl.when(pl.col("g") > 1).then("x2"))
USED = DATA.drop_nulls().filter(pl.col("z4") < 1.5)
RICH = "y ~ x1 + I(x1^2) + kind + kind:x1 + log(w):x2 + [d ~ z1 + z2]"
FIT = iv.tsls(DATA, RICH, weights="count", cluster="h", where="z4 < 1.5")
RMSE = FIT.glance()["rmse"][0]
STATISTICS = [{}, *({"statistic": s, "lower": -1, "upper": "w"} for s in ("pr", "e", "ystar"))]


def columns_of(rows):
    numbers = {name: rows[name].to_numpy() for name in ("x1", "x2", "w", "d", "count")}
    return numbers | {kind: (rows["kind"] == kind).to_numpy() for kind in "bc"}


def naive_margin(b, rows, statistic="xb", lower=None, upper=None, at_means=False, **fixed):
    """With complex `b` too. A value in `fixed` may be a function of the column."""
    v, weights = dict(rows), rows["count"]
    if at_means:
        v = {name: np.average(x, weights=weights) for name, x in v.items()}
    if kind := fixed.pop("kind", None):
        v |= {"b": kind == "b", "c": kind == "c"}
    high = upper and v[upper]
    v |= {name: x(v[name]) if callable(x) else x for name, x in fixed.items()}
    x1 = v["x1"]
    columns = [
        1,
        x1,
        x1**2,
        v["b"],
        v["c"],
        v["b"] * x1,
        v["c"] * x1,
        np.log(v["w"]) * v["x2"],
        v["d"],
    ]
    value = xb = sum(slope * column for slope, column in zip(b, columns, strict=True))
    if statistic != "xb":
        s = RMSE
        low, top = (lower - xb) / s, (high - xb) / s
        inside = ndtr(top) - ndtr(low)
        densities = (np.exp(-(low**2) / 2) - np.exp(-(top**2) / 2)) / np.sqrt(2 * np.pi)
        mean = xb + s * densities / inside
        censored = lower * ndtr(low) + inside * mean + high * ndtr(-top)
        value = {"pr": inside, "e": mean, "ystar": censored}[statistic]
    return np.average(value + 0 * weights, weights=weights)


def slope_in(name, b, rows, **options):
    at = options.pop(name, None)
    ends = [
        naive_margin(b, rows, **options, **{name: lambda x, h=h: (x if at is None else at) + h})
        for h in (1e-4, -1e-4)
    ]
    return (ends[0] - ends[1]) / 2e-4


def assert_margins(result, functions):
    b = np.array(list(FIT.coef.values()))

    def every(b):
        return np.array([function(b) for function in functions])

    jacobian = np.array([(every(b + h) - every(b - h)) / 2e-4 for h in 1e-4 * np.eye(len(b))]).T
    np.testing.assert_allclose(result.tidy()["estimate"], every(b), rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(
        matrix(result.vcov()), jacobian @ matrix(FIT.vcov()) @ jacobian.T, rtol=1e-4, atol=1e-9
    )


@in_pairs
@pytest.mark.parametrize("at_means", [False, True])
@pytest.mark.parametrize("options", STATISTICS, ids=lambda o: o.get("statistic", "xb"))
def test_margins_and_effects(options, at_means, either_size):
    o, used = {**options, "at_means": at_means}, columns_of(USED)
    assert_margins(FIT.margins(**o), [lambda b: naive_margin(b, used, **o)])
    cells = [(x, kind) for x in (-1, 0.5) for kind in "abc"]
    result = FIT.margins("kind", at={"x1": [-1, 0.5]}, **o)
    assert result.tidy().select("x1", "kind").rows() == cells
    assert_margins(
        result, [lambda b, x=x, k=k: naive_margin(b, used, x1=x, kind=k, **o) for x, k in cells]
    )
    effects = [
        lambda b: slope_in("x1", b, used, **o),
        *(
            lambda b, k=k: naive_margin(b, used, kind=k, **o) - naive_margin(b, used, kind="a", **o)
            for k in "bc"
        ),
        *(lambda b, name=name: slope_in(name, b, used, **o) for name in ("w", "x2", "d")),
    ]
    result = FIT.margins(dydx="*", **o)
    assert result.tidy()["term"].to_list() == ["x1", "kind[b]", "kind[c]", "w", "x2", "d"]
    assert_margins(result, effects)
    groups = [columns_of(USED.filter(region=region)) for region in (1, 2, 3, 4)]
    result = FIT.margins(dydx="x1", over="region", at={"x1": 1}, **o)
    assert_margins(
        result, [lambda b, rows=rows: slope_in("x1", b, rows, x1=1, **o) for rows in groups]
    )


def test_agrees_with_statsmodels():
    rows = USED.to_pandas()
    theirs = smf.ols("y ~ x1 * C(kind) + I(x1**2) + C(region)", rows).fit(
        cov_type="HC1", use_t=True
    )
    ours = iv.ols(USED, "y ~ x1 * kind + I(x1^2) + C(region)", vcov="robust")
    for kind, row in zip("abc", ours.margins("kind").tidy().to_dicts(), strict=True):
        averaged = theirs.t_test(
            theirs._transform_predict_exog(rows.assign(kind=kind))[0].mean(axis=0)
        )
        assert_close([row["estimate"], row["std_error"]], [averaged.effect[0], averaged.sd[0, 0]])
    predicted = theirs.get_prediction(rows).summary_frame()
    found = ours.predictnl("xb").select("estimate", "std_error", "conf_low", "conf_high")
    assert_close(found, predicted.iloc[:, :4], 1e-8)
    pairs = theirs.t_test_pairwise("C(region)").result_frame
    found = ours.pwcompare("region").tidy()
    assert_close(
        found.select("estimate", "std_error", "p_value"), pairs[["coef", "std err", "P>|t|"]], 1e-8
    )
    for adjust in ("bonferroni", "sidak"):
        expected = multipletests(pairs["P>|t|"], method=adjust)[1]
        assert_close(ours.pwcompare("region", adjust).tidy()["p_value"], expected, 1e-8)


@pytest.mark.parametrize("small", [False, True])
@pytest.mark.parametrize("adjust", ["bonferroni", "sidak", "scheffe"])
def test_an_adjusted_interval_touches_zero_at_its_p_value(adjust, small):
    fit = iv.ols(
        USED.with_columns(pl.col("y") + pl.col("region") / 2), "y ~ C(region)", small=small
    )
    result = fit.pwcompare("C(region)", adjust)
    row = result.tidy().sort("p_value").row(0, named=True)
    assert result.tidy(1 - row["p_value"]).filter(term=row["term"])["conf_low"][0] == pytest.approx(
        0, abs=1e-7
    )
    if adjust == "scheffe":
        square = row["statistic"] ** 2
        assert_close(
            row["p_value"], f.sf(square / 3, 3, USED.height - 4) if small else chi2.sf(square, 3)
        )


def test_contrasts_are_of_balanced_cell_means():
    fit = iv.ols(USED, "y ~ C(kind, base='b') * C(region)")
    cells = USED.group_by("kind", "region").agg(pl.col("y").mean(), n=pl.len())
    levels = (
        cells.group_by("kind").agg(pl.col("y").mean(), v=(1 / pl.col("n")).sum() / 16).sort("kind")
    )
    means, covariance = levels["y"].to_numpy(), np.diag(levels["v"]) * fit.glance()["rmse"][0] ** 2
    kinds = {
        "reference": {"a vs b": [1, -1, 0], "c vs b": [0, -1, 1]},
        "adjacent": {"b vs a": [-1, 1, 0], "c vs b": [0, -1, 1]},
        "grand_mean": {
            f"{name} vs mean": row for name, row in zip("abc", np.eye(3) - 1 / 3, strict=True)
        },
    }
    for kind, rows in kinds.items():
        result, weights = fit.contrast("kind", kind), np.array(list(rows.values()))
        values, spread = weights @ means, weights @ covariance @ weights.T
        assert result.tidy()["term"].to_list() == list(rows)
        assert_close(
            result.tidy().select("estimate", "std_error"),
            np.column_stack([values, np.diag(spread) ** 0.5]),
        )
        joint = result.joint.tidy().select("statistic", "df").row(0)
        assert_close(joint, [values[:2] @ np.linalg.solve(spread[:2, :2], values[:2]) / 2, 2])
    assert fit.pwcompare("kind:region").tidy().height == 66


def test_what_an_empty_cell_or_an_omitted_term_leaves_open_is_null():
    data = USED.filter((pl.col("kind") != "a") | (pl.col("region") != 2)).with_columns(
        twice=2 * pl.col("x1")
    )
    with pytest.warns(iv.IvframeWarning, match="collinearity"):
        fit = iv.ols(data, "y ~ x1 + twice + x2 + kind*C(region)")
    with pytest.warns(iv.IvframeWarning, match="do not determine"):
        levels, effects = fit.margins("kind"), fit.margins(dydx=["x1", "x2"])
    assert levels.tidy()["estimate"].is_null().to_list() == [True, False, False]
    assert effects.tidy()["std_error"].to_list() == [None, pytest.approx(fit.se["x2"])]
    assert fit.pwcompare("kind").tidy()["estimate"].is_null().to_list() == [True, True, False]
    assert "kind[a]" in str(levels)


def test_margins_use_the_estimation_sample_from_any_source(compute, streamed, tmp_path):
    DATA.reverse().write_parquet(path := tmp_path / "data.parquet")
    fit = iv.tsls(path, RICH, weights="count", cluster="h", where="z4 < 1.5", compute=compute)
    options = {"dydx": "x1", "over": ["kind", "unit"]}
    assert_close(*(each.margins(**options).tidy()["std_error"] for each in (fit, FIT)))
    DATA.with_columns(pl.col("x1").reverse()).write_parquet(path)
    with pytest.raises(iv.DataError, match="different rows"):
        fit.margins()


def test_lags_are_variables_of_their_own():
    fit = iv.ols(DATA, "y ~ x1 + lag(x1) + x1:lag(x1)", time="t", panel="unit")
    means = dict(fit.describe_sample().tidy().select("term", "mean").rows())
    b, effects = fit.coef, fit.margins(dydx="*").tidy()
    assert effects["term"].to_list() == ["x1", "lag(x1)"]
    expected = [
        b[one] + b["x1:lag(x1)"] * means[other]
        for one, other in (("x1", "lag(x1)"), ("lag(x1)", "x1"))
    ]
    assert_close(effects["estimate"], expected)


def test_systems_average_each_equations_own_rows(streamed):
    wide = system_data(holes=0.2)
    fit = iv.suregub(wide, wide_system("{y} ~ {x} + I({x}^2)"), method="gls")
    long = iv.suregub(long_table(wide), "y ~ x + I(x^2)", method="gls", **IN_UNITS)
    mean = wide.fill_nan(None).drop_nulls(["y2", "x2"])["x2"].mean()
    expected = fit.lincom(f"[10]x2 + {2 * mean!r} * [10]`I(x2^2)`").tidy()
    for found in (fit.margins(dydx="x2", equation="10"), long.margins(dydx="x", equation=10)):
        assert_close(matrix(found.tidy()), matrix(expected))
    assert_close(*(each.describe_sample().tidy()[:, 2:] for each in (fit, long)))
    with pytest.raises(iv.IvframeError, match="Name the unit"):
        long.margins()
    assert "y3\n" in str(iv.sureg(wide, SYSTEM).describe_sample())


@pytest.mark.parametrize("weight_type", ["analytic", "frequency"])
def test_describe_sample(weight_type, either_size):
    data = DATA.with_columns(pl.col("x1") + 1e9)
    fit = iv.tsls(data, MODEL, weights="count", weight_type=weight_type)
    rows, found = data.drop_nulls(), fit.describe_sample().tidy()
    assert found["term"].to_list() == ["y", "x1", "x2", "d", "z1", "z2", "z3"]
    values, weights = rows.select(found["term"].to_list()).to_numpy(), rows["count"].to_numpy()
    described = DescrStatsW(
        values, weights / (weights.mean() if weight_type == "analytic" else 1), ddof=1
    )
    assert_close(
        found[:, 2:],
        np.column_stack([described.mean, described.std, values.min(0), values.max(0)]),
        1e-7,
    )


def test_hausman():
    consistent, efficient = iv.tsls(USED, MODEL), iv.ols(USED, "y ~ x1 + x2 + d", small=False)
    difference = np.subtract(*(list(fit.coef.values()) for fit in (consistent, efficient)))[1:]
    spread = (matrix(consistent.vcov()) - matrix(efficient.vcov()))[1:, 1:]
    expected = difference @ np.linalg.solve(spread, difference)
    row = iv.hausman(consistent, efficient).tidy().row(0)
    assert row == ("hausman", pytest.approx(expected), 3, None, pytest.approx(chi2.sf(expected, 3)))
    scaled = USED.with_columns(pl.col("x1") * 1e9)
    again = iv.hausman(iv.tsls(scaled, MODEL), iv.ols(scaled, "y ~ x1 + x2 + d", small=False))
    assert_close(again.tidy()["statistic"], expected)
    with pytest.warns(iv.IvframeWarning, match="not positive definite"):
        reversed_order = iv.hausman(efficient, consistent).tidy()
    assert reversed_order.select("statistic", "p_value").row(0) == (pytest.approx(-expected), None)
    with pytest.raises(iv.IvframeError, match="endogeneity"):
        iv.hausman(iv.gmm(USED, MODEL), efficient)
    with pytest.raises(iv.IvframeError, match="no common slope"):
        iv.hausman(efficient, efficient)


def test_hausman_with_one_error_variance_has_deficient_rank_and_is_durbins():
    consistent, efficient = iv.tsls(USED, MODEL), iv.ols(USED, "y ~ x1 + x2 + d", small=False)
    own, ratio = consistent._coefficients, efficient.glance()["rmse"] / consistent.glance()["rmse"]
    journal = Journal()
    found = hausman(replace(own, root=own.root * ratio.item()), efficient._coefficients, journal)
    with pytest.warns(iv.IvframeWarning, match="generalised inverse"):
        journal.raise_warnings()
    assert found.tests["hausman"].df == 1
    assert_close(found.tests["hausman"].statistic, consistent.endogeneity().tidy()["statistic"][0])


def test_an_effect_of_nothing():
    with pytest.raises(iv.IvframeError, match="nothing that varies"):
        iv.ols(USED, "y ~ 1").margins(dydx="*")


def test_a_step_has_no_derivative():
    with pytest.warns(iv.IvframeWarning, match="leaves out the jumps"):
        iv.ols(USED, "y ~ x1 + I(x1 > 0)").margins(dydx="x1")
    fit = iv.ols(USED, "y ~ I(x1 > 0)")
    with pytest.raises(iv.IvframeError, match="only through steps"):
        fit.margins(dydx="x1")
    assert_close(np.diff(fit.margins(at={"x1": [-1, 1]}).tidy()["estimate"]), fit.coef["I(x1 > 0)"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("margins('x1')", "not a factor"),
        ("margins(dydx='xx1')", "Did you mean 'x1'"),
        ("margins(dydx='z1')", "not among the regressors"),
        ("margins(at={'kind': 'z'})", "not a level of 'kind'"),
        ("margins('kind', at={'kind': 'a'})", "both varied and fixed"),
        ("margins(at={'w': 0})", "not defined in every row"),
        ("margins(at={'x1': 'high'})", "Text can only be compared"),
        ("margins(at={'x1': []})", "empty list"),
        ("margins(at=3)", "takes a dict"),
        ("margins(over='regoin')", "Did you mean 'region'"),
        ("margins(statistic='stdp')", "not one of 'xb'"),
        ("contrast('kind', 'polynomial')", "not one of"),
        ("pwcompare('kind', 'tukey')", "not one of"),
        ("design_effects()", "needs vcov=iv.Survey"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(iv.IvframeError, match=message):
        eval(f"FIT.{call}")
