"""The model that is fitted is the one that was typed, in whichever tool's spelling."""

import re

import numpy as np
import polars as pl
import pytest
from support.helpers import assert_close, assert_same_fit, panel_data

import ivframe as iv

DATA = panel_data(4).with_columns(
    f=(pl.col("y") > 0).cast(pl.Int64),
    e2=pl.col("g") % 3,
    q=pl.col("z1").round().clip(-2, 1).cast(pl.Int8).cast(pl.String),
)
INSTRUMENTED = [iv.tsls, iv.liml, iv.gmm, iv.cue]


def least_squares(y, *columns):
    return np.linalg.lstsq(np.column_stack(columns).astype(float), np.asarray(y), rcond=None)[0]


def values(fit):
    return list(fit.coef.values())


@pytest.mark.parametrize("estimator", INSTRUMENTED)
@pytest.mark.parametrize(
    ("two_parts", "brackets"),
    [
        ("y ~ d + x1 | z1 + z2 + x1", "y ~ x1 + [d ~ z1 + z2]"),
        ("y ~ d + x1 + x2 | . - d + z1", "y ~ x1 + x2 + [d ~ z1]"),
        ("y ~ d + log(w) + C(f) | I(z1^3) + log(w) + C(f)", "y ~ log(w) + C(f) + [d ~ I(z1^3)]"),
        ("y ~ 0 + d + x1 | z1 + x1 - 1", "y ~ 0 + x1 + [d ~ z1]"),
        ("y ~ d + d2 + x1 | q + x1", "y ~ x1 + [d + d2 ~ q]"),
    ],
)
def test_the_two_parts_of_ivreg_are_read_as_instruments(estimator, two_parts, brackets):
    with pytest.warns(iv.IvframeWarning, match=r"\[d ~ z\].*absorb=") as caught:
        fit = estimator(DATA, two_parts)
    assert f": {brackets}. " in str(caught[0].message)
    assert_same_fit(fit, estimator(DATA, brackets))


def test_two_parts_go_with_absorb_by_and_the_first_stage():
    two_parts, brackets = "y ~ d + x1 | z1 + x1", "y ~ x1 + [d ~ z1]"
    with pytest.warns(iv.IvframeWarning, match="both sides of the bar"):
        absorbing = iv.tsls(DATA, two_parts, absorb="g")
    assert_same_fit(absorbing, iv.tsls(DATA, brackets, absorb="g"))
    with pytest.warns(iv.IvframeWarning, match="both sides of the bar"):
        grouped = iv.tsls(DATA, two_parts, by="kind")
    assert grouped.tidy().equals(iv.tsls(DATA, brackets, by="kind").tidy())
    with pytest.warns(iv.IvframeWarning, match="both sides of the bar"):
        stage = iv.first_stage(DATA, two_parts)
    assert stage.tidy().equals(iv.first_stage(DATA, brackets).tidy())


@pytest.mark.parametrize("estimator", INSTRUMENTED)
@pytest.mark.parametrize("model", ["y ~ d | f", "y ~ d + x1"])
def test_an_estimator_with_nothing_instrumented_warns_and_is_titled_ols(estimator, model):
    with pytest.warns(iv.IvframeWarning, match=r"Nothing is instrumented.*\[d ~ z\]") as caught:
        fit = estimator(DATA, model)
    assert ("absorb=" in str(caught[0].message)) == ("|" in model)
    assert str(fit).startswith("Ordinary least squares")
    assert_close(values(fit), values(iv.ols(DATA, model)))
    with pytest.warns(iv.IvframeWarning, match="Nothing is instrumented"):
        assert "Ordinary least squares" in str(estimator(DATA, model, by="kind"))


@pytest.mark.parametrize("model", ["y ~ d + t | t", "y ~ d + x1 + t | unit + t"])
def test_two_parts_that_identify_nothing_are_absorbed(model):
    with pytest.warns(iv.IvframeWarning) as caught:
        fit = iv.tsls(DATA, model)
    said = " ".join(str(each.message) for each in caught)
    assert "Nothing is instrumented" in said
    assert "both sides" not in said
    assert_close(values(fit), values(iv.ols(DATA, model.replace(" + t |", " |"))))


def test_two_parts_with_too_many_levels_for_an_instrument_are_absorbed():
    rng = np.random.default_rng(0)
    data = pl.DataFrame({"y": rng.normal(size=4000), "x": rng.normal(size=4000)}).with_columns(
        firm=(pl.int_range(4000) // 2).cast(pl.String), year=pl.int_range(4000) % 2
    )
    with pytest.warns(iv.IvframeWarning, match="Nothing is instrumented|collinear"):
        fit = iv.tsls(data, "y ~ x + year | firm + year")
    assert_close(values(fit), values(iv.ols(data, "y ~ x | firm + year")))


def test_two_parts_that_can_be_neither_raise():
    with pytest.raises(iv.IdentificationError, match="too few instruments"):
        iv.tsls(DATA, "y ~ d + d2 + log(w) | z1 + log(w)")
    with pytest.raises(iv.FormulaError, match="only one side"):
        iv.tsls(DATA, "y ~ 0 + d + x1 | z1 + x1")


def test_ols_absorbs_whatever_is_on_both_sides():
    with pytest.warns(iv.IvframeWarning, match="collinear"):
        fit = iv.ols(DATA, "y ~ d + t | unit + t")
    assert_close(values(fit), values(iv.ols(DATA, "y ~ d | unit + t")))


@pytest.mark.parametrize(
    ("term", "function"),
    [
        ("log1p(w)", np.log1p),
        ("log1p(w / 1e18)", lambda w: np.log1p(w / 1e18)),
        ("log1p(log1p(log1p(w * w + w)))", lambda w: np.log1p(np.log1p(np.log1p(w * w + w)))),
        ("log10(w)", np.log10),
        ("asinh(w - 2)", lambda w: np.arcsinh(w - 2)),
        ("floor(2 - w * 3)", lambda w: np.floor(2 - w * 3)),
        ("floor(log10(10^floor(w * 5)))", lambda w: np.floor(w * 5)),
    ],
)
def test_transforms(term, function, connection, data):
    expected = least_squares(
        data["y"], np.ones(len(data)), (x := function(data["w"].to_numpy())) / x.std()
    )
    for source in (data, connection.table("rows")):
        fit = iv.ols(source, f"y ~ {term}")
        assert_close(values(fit), expected / [1, x.std()])
    fitted = fit.coef["Intercept"] + fit.coef[term] * x
    assert_close(data.select(fit.expr()).to_series(), fitted)
    assert_close(connection.sql(f"select {fit.to_sql()} from rows").pl().to_series(), fitted)


@pytest.mark.parametrize(
    ("term", "slope"),
    [
        ("log1p(w)", lambda w: 1 / (1 + w)),
        ("log10(w)", lambda w: 1 / (w * np.log(10))),
        ("asinh(w)", lambda w: 1 / np.hypot(1, w)),
    ],
)
def test_margins_of_transforms_survive_a_file(term, slope, tmp_path):
    iv.ols(DATA, f"y ~ {term} + floor(x1)", where="w is not null").save(tmp_path / "fit.json")
    fit = iv.load(tmp_path / "fit.json", source=DATA)
    expected = fit.coef[term] * slope(DATA["w"].to_numpy()).mean()
    assert_close(fit.margins(dydx="w").tidy()["estimate"], [expected])


def test_a_transform_outside_its_domain_drops_the_row(compute):
    data = DATA.with_columns(
        v=pl.when(pl.col("g") == 0).then(-1).when(pl.col("g") == 1).then(-2).otherwise("w")
    )
    with pytest.warns(iv.IvframeWarning, match="infinite"):
        fit = iv.ols(data, "y ~ log1p(v)", compute=compute)
    assert_close(values(fit), values(iv.ols(data.filter(pl.col("g") > 1), "y ~ log(1 + v)")))


@pytest.mark.parametrize(
    ("stata", "r"),
    [
        ("y x1-z2", "y ~ x1 + x2 + z1 + z2"),
        ("y x1 - x2 (d = z*)", "y ~ x1 + x2 + [d ~ z1 + z2 + z3 + z4]"),
        ("y x? *4", "y ~ x1 + x2 + z4"),
        ("y c.(x1-x2)#c.w i.reg*", "y ~ x1:w + x2:w + C(region)"),
        ("y x1 1.f#c.x1", "y ~ x1 + f:x1"),
        ("y 1.f##c.x1", "y ~ f * x1"),
        ("y 2.region 4.region", "y ~ I(region == 2) + I(region == 4)"),
        ("y i(2 4).region", "y ~ I(region == 2) + I(region == 4)"),
        ("y 1.e2", "y ~ I(e2 == 1)"),
        ("y i.region 1.f#i.region", "y ~ C(region) + f:C(region)"),
        ("y x1 /// the controls\n x2", "y ~ x1 + x2"),
    ],
)
def test_statas_lists_of_variables(stata, r):
    estimator = iv.tsls if "[" in r else iv.ols
    assert_same_fit(estimator(DATA, stata), estimator(DATA, r), names=False)


def test_one_level_of_a_factor_is_named_and_varied_as_a_factor():
    fit = iv.ols(DATA, "y 1.f##c.x1")
    assert list(fit.coef) == ["Intercept", "f[1]", "x1", "f[1]:x1"]
    assert fit.margins(dydx="f").tidy().equals(iv.ols(DATA, "y f##c.x1").margins(dydx="f").tidy())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("y x2-x1", "'x1' comes before 'x2'"),
        ("y x1*x2", "No column of the data matches"),
        ("y 7.f", "7 is not a level of 'f'"),
        ("y ~ x1-x2", "'-' removes a term"),
        ("y ~ x1 if f == 1", "where='f == 1'"),
        ("y x1 in 1/10", "order of the rows"),
        ("y x1 if", "A condition must follow"),
    ],
)
def test_statas_spellings_are_refused_with_the_reason(model, message):
    with pytest.raises(iv.IvframeError, match=re.escape(message)):
        iv.ols(DATA, model)


@pytest.mark.parametrize(
    ("name", "model", "same"),
    [
        ("if", "y x1 if", "y x1 `if`"),
        ("reg", "reg x1", "`reg` x1"),
        ("floor", "y floor(x1 x2)", "y `floor` x1 x2"),
        ("l", "y l(x1)", "y `l` x1"),
        ("x*", "y x*", "y `x*`"),
        ("x1-x2", "y x1-x2", "y `x1-x2`"),
        ("NOT", "y I(NOT)", "y `NOT`"),
    ],
)
def test_a_column_wins_over_a_keyword(name, model, same):
    data = DATA.rename({"z4": name})
    assert values(iv.ols(data, model)) == values(iv.ols(data, same))


def test_if_is_a_condition_beside_where():
    expected = iv.tsls(DATA, "y ~ x1 + [d ~ z1]", where="f == 1 & w > 1")
    assert_same_fit(iv.tsls(DATA, "y x1 (d = z1) if f == 1 & ~(w <= 1)"), expected)
    assert_same_fit(iv.tsls(DATA, "y x1 (d = z1) if f==1", where=pl.col("w") > 1), expected)
    system = iv.sureg(DATA, "(y x1) (d x2) if f == 1")
    assert_same_fit(system, iv.sureg(DATA, ["y ~ x1", "d ~ x2"], where="f == 1"))
    with pytest.raises(ValueError, match="all the equations"):
        iv.sureg(DATA, ["y x1 if f == 1", "d x2"])


@pytest.mark.parametrize(
    ("estimator", "command", "call"),
    [
        (iv.ols, "y x1, robust", "iv.ols(data, 'y x1', vcov='robust')"),
        (iv.ols, "y ~ x1, nocons", "iv.ols(data, 'y ~ x1', intercept=False)"),
        (
            iv.tsls,
            "y x1 (d = z1) if f == 1 [pw = w], vce(cluster g) r small",
            "iv.tsls(data, 'y x1 (d = z1)', where='f == 1', weights='w', "
            "weight_type='probability', cluster='g', small=True)",
        ),
        (
            iv.ols,
            "reghdfe y x1 [aw=w] if f == 1, a(unit kind#region) cl(g h)",
            "iv.ols(data, 'y x1', where='f == 1', weights='w', "
            "absorb=['unit', 'kind#region'], cluster=['g', 'h'])",
        ),
        (
            iv.tsls,
            "ivregress gmm y (d = z1 z2), wmat(unadjusted) igmm",
            "iv.gmm(data, 'y (d = z1 z2)', sandwich=True, wmatrix='unadjusted', iterate=True)",
        ),
        (
            iv.ols,
            "ivregress 2sls y (d = z1), first",
            "iv.tsls(data, 'y (d = z1)').first_stage()",
        ),
        (iv.tsls, "y (d = z1 z2), fuller(1)", "iv.liml(data, 'y (d = z1 z2)', fuller=1)"),
        (iv.sureg, "(y x1) (d x2), isure", "iv.sureg(data, '(y x1) (d x2)', iterate=True)"),
        (
            iv.probit,
            "f x1 x2, het(z1) vce(oim) level(90)",
            "iv.probit(data, 'f x1 x2', het='z1', vcov='hessian').tidy(level=0.9)",
        ),
    ],
)
def test_a_stata_command_raises_with_a_call_that_runs(estimator, command, call):
    with pytest.raises(iv.FormulaError) as caught:
        estimator(DATA, command)
    assert f": {call}." in str(caught.value)
    assert eval(call, {"iv": iv, "data": DATA}) is not None


def test_an_option_with_no_counterpart_is_named():
    with pytest.raises(iv.FormulaError, match=r"no argument stands for 'beta', 'vce\(bootstrap\)'"):
        iv.ols(DATA, "y x1, beta robust vce(bootstrap)")


@pytest.mark.parametrize("absorb", ["kind#region", "i.kind#i.region", "kind##region"])
def test_statas_combinations_of_effects(absorb):
    assert_same_fit(iv.ols(DATA, "y x1", absorb=absorb), iv.ols(DATA, "y ~ x1 | kind^region"))
    several = iv.ols(DATA, "y x1", absorb=f"unit {absorb}")
    assert_same_fit(several, iv.ols(DATA, "y ~ x1 | unit + kind^region"))


@pytest.mark.parametrize("model", ["y ~ x1 + [d ~ z1 + z2]", "y ~ x1 | kind^unit | d ~ z1 + z2"])
@pytest.mark.parametrize("others", [[], ["g"], ["t"]])
def test_clusters_of_a_combination(model, others, compute, either_size):
    data = DATA.with_columns(both=pl.format("{} {}", "kind", "unit"))
    expected = iv.gmm(data, model, cluster=["both", *others], small=True)
    for combination in ("kind^unit", "unit#kind"):
        fit = iv.gmm(data, model, cluster=[combination, *others], small=True, compute=compute)
        assert_same_fit(fit, expected)
    assert_close(*(each.diagnostics().tidy()["statistic"].drop_nulls() for each in (fit, expected)))


def test_clusters_of_a_combination_by_group_and_a_column_of_that_name():
    data = DATA.with_columns(both=pl.format("{} {}", "kind", "unit"))
    fits = [iv.ols(data, "y ~ x1", cluster=name, by="f").tidy() for name in ("kind^unit", "both")]
    assert_close(fits[0]["std_error"], fits[1]["std_error"])
    named = iv.ols(DATA.rename({"g": "kind^unit"}), "y ~ x1", cluster="kind^unit")
    assert_same_fit(named, iv.ols(DATA, "y ~ x1", cluster="g"))


@pytest.mark.parametrize("selector", [pl.selectors.starts_with("prev_"), pl.col("^prev_.*$") * 2])
@pytest.mark.parametrize("option", ["exog", "instruments"])
def test_a_selector_that_matches_nothing_warns(selector, option):
    lists = {"exog": ["x1"], "endog": ["d"], "instruments": ["z1"]}
    with pytest.warns(iv.IvframeWarning, match=f"In {option}=.*matches no column"):
        fit = iv.tsls(DATA, "y", **{**lists, option: [*lists[option], selector]})
    assert_same_fit(fit, iv.tsls(DATA, "y", **lists))


@pytest.mark.parametrize(
    ("system", "lent"),
    [
        (["y ~ x1 + [d ~ z1]", "w ~ x2 + [d ~ z1]"], "'y' gets 'x2'; 'w' gets 'x1'"),
        (["y ~ x1 + [d ~ z1]", "w ~ x1 + [d2 ~ z4]"], "'y' gets 'z4'; 'w' gets 'z1'"),
        (["y ~ x1 + [d ~ z1]", "w ~ x1 + x2"], "'y' gets 'x2'. "),
    ],
)
def test_reg3_warns_of_instruments_that_an_equation_did_not_list(system, lent):
    with pytest.warns(iv.IvframeWarning, match=re.escape(lent)):
        iv.reg3(DATA, system)


def test_reg3_is_silent_where_all_instruments_are_listed_or_none():
    listed = iv.reg3(DATA, ["y ~ x1 + [d ~ z1 + x2]", "w ~ x2 + [d ~ z1 + x1]"])
    assert_same_fit(
        listed, iv.reg3(DATA, ["y ~ x1 + d", "w ~ x2 + d"], endog="d", instruments="z1")
    )


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("y ~ log2(w)", {}),
        ("y ~ logit(w)", {}),
        ("y ~ sinh(w)", {}),
        ("y ~ x3", {}),
        ("y ~ log_count", {}),
        ("y ~ countsq", {}),
        ("y ~ x1", {"weights": "1/w"}),
        ("y ~ x1", {"weights": "sqrt(count)"}),
        ("y ~ x1", {"cluster": "unit + region"}),
        ("y ~ x1", {"by": "kind^region"}),
    ],
)
def test_no_hint_offers_another_model(model, options):
    with pytest.raises(iv.IvframeError) as caught:
        iv.ols(DATA, model, **options)
    assert "Did you mean" not in str(caught.value)


@pytest.mark.parametrize(
    ("model", "meant"), [("y ~ Log(w)", "log"), ("y ~ sqtr(w)", "sqrt"), ("y ~ X_1", "x1")]
)
def test_a_slip_gets_a_hint(model, meant):
    with pytest.raises(iv.FormulaError, match=f"Did you mean '{meant}'"):
        iv.ols(DATA, model)


def test_the_factor_that_a_message_names_can_be_typed():
    data = DATA.with_columns(pl.date(2020, "region", 1).alias("2020"))
    with pytest.raises(iv.DataError, match="as a factor") as caught:
        iv.ols(data, "y ~ `2020`")
    remedy = re.search(r"factor, (C\(.*\))", str(caught.value))[1]
    assert_close(values(iv.ols(data, f"y ~ {remedy}")), values(iv.ols(data, "y ~ C(region)")))
