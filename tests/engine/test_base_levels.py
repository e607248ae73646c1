"""The base that the user chose is the level that the others are compared with."""

import numpy as np
import polars as pl
import pytest
from support.helpers import assert_close, assert_same_fit

import ivframe as iv

YEARS = [2001, 2002, 2004, 2005]


def event_study():
    rng = np.random.default_rng(0)
    firm, year = np.repeat(np.arange(30), 5), np.tile(np.arange(2001, 2006), 30)
    treated, (x, noise, z) = firm % 2, rng.normal(size=(3, 150))
    dose = treated * np.repeat(rng.uniform(1, 2, 30), 5)
    y = firm * 0.1 + treated * (year - 2003) + x + noise
    columns = {"y": y, "x": x, "z": z, "firm": firm, "year": year, "treated": treated, "dose": dose}
    return pl.DataFrame(columns).with_columns(
        **{f"t{t}": pl.col("treated") * (pl.col("year") == t) for t in YEARS},
        **{f"d{t}": pl.col("dose") * (pl.col("year") == t) for t in YEARS},
    )[rng.permutation(150)]


DATA = event_study()
BY_HAND = " + ".join(f"t{t}" for t in YEARS)


@pytest.mark.parametrize(
    "term",
    [
        "C(year, base=2003):treated",
        "i(year, treated, ref=2003)",
        "C(year, base=2003):C(treated)",
    ],
)
def test_an_event_study_leaves_out_its_base(term, compute, either_size):
    fit = iv.ols(DATA, f"y ~ {term} + x | firm + year", cluster="firm", compute=compute)
    expected = iv.ols(DATA, f"y ~ {BY_HAND} + x | firm + year", cluster="firm")
    assert [name.partition(":")[0] for name in fit.coef] == [*(f"year[{t}]" for t in YEARS), "x"]
    assert fit.omitted == []
    assert_same_fit(fit, expected, names=False)
    assert_close(fit.predict(), expected.predict())


@pytest.mark.parametrize(
    "model",
    ["y ~ C(year, base=2003):treated + C(firm) + C(year)", "y ib2003.year#1.treated i.firm i.year"],
)
def test_the_base_goes_before_a_dummy_of_another_factor(model):
    fit = iv.ols(DATA, model)
    expected = iv.ols(DATA, f"y ~ {BY_HAND} | firm + year")
    assert_close(list(fit.coef.values())[1:5], list(expected.coef.values()))
    assert "year[2003]" not in fit.coef


def test_the_base_goes_among_endogenous_regressors_and_instruments():
    event = "C(year, base=2003)"
    fit = iv.tsls(DATA, f"y ~ x | firm + year | {event}:dose ~ {event}:treated")
    doses = BY_HAND.replace("t", "d")
    assert_same_fit(fit, iv.tsls(DATA, f"y ~ x | firm + year | {doses} ~ {BY_HAND}"), names=False)


def test_the_base_goes_in_a_system_and_in_each_group():
    model = "y ~ C(year, base=2003):treated + C(firm)"
    system = iv.sureg(DATA, [model, model.replace("y ~", "x ~")])
    assert_close(list(system.coef.values())[:5], list(iv.ols(DATA, model).coef.values())[:5])
    halves = DATA.with_columns(half=pl.col("firm") // 15)
    terms = iv.ols(halves, "y ~ C(year, base=2003):treated | firm + year", by="half").tidy()["term"]
    assert terms.to_list() == [f"year[{t}]:treated" for t in YEARS] * 2


def test_all_levels_stay_in_order_if_none_must_go():
    fit = iv.ols(DATA, "y ~ C(year, base=2003):x | firm")
    assert list(fit.coef) == [f"year[{t}]:x" for t in range(2001, 2006)]
    assert_same_fit(fit, iv.ols(DATA, "y ~ C(year):x | firm"))


def test_other_collinear_columns_are_still_reported():
    with pytest.warns(iv.IvframeWarning, match="collinearity.*: 'dose'"):
        fit = iv.ols(DATA, "y ~ C(year, base=2003):treated + dose | firm + year")
    assert fit.omitted == ["dose"]


def test_a_reference_always_goes():
    x_in = {t: f"I(x * (year == {t}))" for t in range(2001, 2006)}
    for model, kept in [
        ("i(year, x, ref=2003)", YEARS),
        ("i(year, x, ref=c(2001, 2004))", [2002, 2003, 2005]),
    ]:
        fit = iv.ols(DATA, f"y ~ {model}")
        assert list(fit.coef)[1:] == [f"year[{t}]:x" for t in kept]
        assert_same_fit(fit, iv.ols(DATA, "y ~ " + " + ".join(map(x_in.get, kept))), names=False)
    assert list(iv.ols(DATA, "y ~ 0 + i(year, ref=2003)").coef) == [f"year[{t}]" for t in YEARS]
    with pytest.raises(iv.DataError, match="reference 1999 is not a level"):
        iv.ols(DATA, "y ~ i(year, ref=1999)")


@pytest.mark.parametrize(
    "model", ["y ~ C(year, base=2003) + x + C(year):x", "y ~ C(year) + x + C(year, base=2003):x"]
)
def test_a_base_holds_in_the_other_terms_of_its_factor(model):
    fit, expected = iv.ols(DATA, model), iv.ols(DATA, "y ~ C(year, base=2003) * x")
    assert_same_fit(fit, expected)
    assert fit.contrast("year").tidy().equals(expected.contrast("year").tidy())


def test_two_bases_are_each_honoured_with_a_warning():
    with pytest.warns(iv.IvframeWarning, match="'year' has different bases.*2003, 2005"):
        fit = iv.ols(DATA, "y ~ C(year, base=2003) + x + C(year, base=2005):x")
    assert {"year[2003]", "year[2005]:x"}.isdisjoint(fit.coef)
    assert {"year[2005]", "year[2003]:x"} <= set(fit.coef)


def test_a_boolean_takes_true_as_its_base():
    fit = iv.ols(DATA.with_columns(pl.col("treated") == 1), "y ~ i(treated, ref=TRUE)")
    assert list(fit.coef) == ["Intercept", "treated[0]"]
