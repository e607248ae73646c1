"""Forecasts against plain recursions."""

import datetime

import numpy as np
import polars as pl
import pytest
from support.helpers import assert_close

import ivframe as iv

PERIODS, START = 80, 70


def economy(seed=0):
    """Consumption and investment, with income as their sum plus government spending."""
    rng = np.random.default_rng(seed)
    g, r, c, i, y = (
        10 + rng.normal(size=PERIODS),
        rng.normal(size=PERIODS),
        *np.full((3, PERIODS), 20.0),
    )
    for t in range(1, PERIODS):
        i[t] = 3 + 0.2 * y[t - 1] - r[t] + rng.normal()
        rest = 2 + 0.3 * c[t - 1] + rng.normal()
        y[t] = (rest + i[t] + g[t]) / 0.6
        c[t] = rest + 0.4 * y[t]
    return pl.DataFrame({"t": np.arange(PERIODS), "c": c, "i": i, "y": y, "g": g, "r": r})


DATA = economy()
PAST = {"time": "t", "where": f"t < {START}"}
FUTURE = DATA.with_columns(pl.when(pl.col("t") < START).then(pl.col("c", "i", "y"))).reverse()
AR = iv.ols(DATA, "c ~ lag(c) + g", **PAST)


def path(result, variable, column="estimate"):
    return result.tidy().filter(variable=variable)[column].to_numpy()


@pytest.mark.parametrize("dynamic", [True, False])
@pytest.mark.parametrize("is_system", [False, True])
def test_equations_and_an_identity_are_solved_jointly(is_system, dynamic):
    models = ["c ~ lag(c) + [y ~ g + r + lag(y)]", "i ~ lag(y) + r"]
    fits = [iv.tsls(DATA, models[0], **PAST), iv.ols(DATA, models[1], **PAST)]
    fits = [iv.reg3(DATA, models, **PAST)] if is_system else fits
    a0, a1, a2, b0, b1, b2 = (value for fit in fits for value in fit.coef.values())
    c, i, y, g, r = (DATA[name].to_list() for name in "ciygr")
    lagged_c, lagged_y = (c, y) if dynamic else (list(c), list(y))
    for t in range(START, PERIODS):
        i[t] = b0 + b1 * lagged_y[t - 1] + b2 * r[t]
        y[t] = (a0 + a1 * lagged_c[t - 1] + i[t] + g[t]) / (1 - a2)
        c[t] = y[t] - i[t] - g[t]
    result = iv.forecast(
        fits, FUTURE if dynamic else DATA, START, identities="y = c + i + g", dynamic=dynamic
    )
    for name, expected in {"c": c, "i": i, "y": y}.items():
        assert_close(path(result, name), expected[START:])
    assert result.tidy().columns[:4] == ["variable", "t", "actual", "estimate"]


def test_transformed_outcomes_and_a_nonlinear_loop():
    fits = [
        iv.tsls(DATA, "log(c) ~ [log(y) ~ g]", **PAST),
        iv.ols(DATA, "diff(i) ~ lag(i, 2)", **PAST),
    ]
    (a0, a1), (b0, b1) = (fit.coef.values() for fit in fits)
    c, i, y, g = (DATA[name].to_list() for name in "ciyg")
    for t in range(START, 76):
        i[t] = i[t - 1] + b0 + b1 * i[t - 2]
        for _ in range(500):
            c[t] = np.exp(a0) * y[t] ** a1
            y[t] = c[t] + i[t] + g[t]
    result = iv.forecast(fits, FUTURE, START, end=75, identities=["y = c + i + g"])
    assert_close([path(result, "c"), path(result, "i")], [c[START:76], i[START:76]])


@pytest.mark.parametrize("by_unit", [False, True])
def test_panels_with_dates_and_factors(by_unit):
    data = pl.concat(economy(n).with_columns(unit=pl.lit(f"u{n}")) for n in range(3)).with_columns(
        date=pl.date(2000 + pl.col("t") // 4, pl.col("t") % 4 * 3 + 1, 1), season=pl.col("t") % 2
    )
    estimator = iv.sureg if by_unit else iv.ols
    fit = estimator(data, "c ~ lag(c) + C(season)", time="date", panel="unit", where=f"t < {START}")
    result = iv.forecast(
        fit, data.reverse(), datetime.date(2017, 7, 1), simulations=20, seed=0
    ).tidy()
    for n in range(3):
        b0, b1, b2 = list(fit.coef.values())[3 * n * by_unit :][:3]
        c = economy(n)["c"].to_list()
        for t in range(START, PERIODS):
            c[t] = b0 + b1 * c[t - 1] + b2 * (t % 2)
        assert_close(result.filter(unit=f"u{n}")["estimate"], c[START:])


def test_simulated_errors_follow_the_theory():
    def errors(uncertainty):
        result = iv.forecast(AR, FUTURE, START, simulations=20_000, uncertainty=uncertainty, seed=1)
        return path(result, "c", "std_error"), result.tidy().row(0, named=True)

    rho, rmse = AR.coef["lag(c)"], AR.glance()["rmse"][0]
    assert_close(errors("residuals")[0], rmse * np.cumsum(rho ** (2 * np.arange(10))) ** 0.5, 0.02)
    assert_close(errors("coefficients")[0][0], AR.predict(statistic="stdp")[START], 0.02)
    spread, first = errors("both")
    assert_close(spread[0], AR.predict(statistic="stdf")[START], 0.02)
    assert_close(first["conf_high"] - first["conf_low"], 2 * 1.96 * spread[0], 0.02)
    assert errors("both")[1] == first


def test_a_systems_errors_are_drawn_with_their_correlation():
    fit = iv.sureg(DATA, ["c ~ g", "y ~ g"], **PAST)
    result = iv.forecast(
        fit,
        DATA,
        79,
        identities="saving = y - c",
        simulations=20_000,
        uncertainty="residuals",
        seed=0,
    )
    weights = np.array([-1, 1])
    assert_close(
        path(result, "saving", "std_error") ** 2,
        weights @ fit.sigma()[:, 1:].to_numpy() @ weights,
        0.03,
    )


def test_a_gap_or_a_missing_input_stops_a_path_with_a_warning():
    for data in (
        FUTURE.filter(pl.col("t") != 74),
        FUTURE.with_columns(g=pl.when(pl.col("t") != 75).then("g")),
    ):
        with pytest.warns(iv.IvframeWarning, match="null for 5 rows, the first at 75"):
            result = iv.forecast(AR, data, START)
        assert result.tidy()["estimate"].null_count() == 5


@pytest.mark.parametrize(
    ("fits", "options", "message"),
    [
        (iv.ols(DATA, "c ~ g"), {}, "same time="),
        ([AR, AR], {}, "More than one equation has 'c'"),
        (AR, {"start": 200}, "no row with 't' from 200"),
        (AR, {"start": 0}, "No forecast can be made"),
        (AR, {"start": "2001-01-01"}, "not a time of 't'"),
        (AR, {"identities": "y + i = c"}, "needs exactly one"),
        (AR, {"identities": "y = y + 1"}, "no single solution"),
        (AR, {"identities": "y = lead(c)"}, "A lead of 'c'"),
        (AR, {"identities": "y = c + gg"}, "no column 'gg'"),
        (AR, {"data": pl.concat([DATA, DATA.tail(1)])}, "repeats a period"),
        (AR, {"simulations": -1}, "whole number"),
        ("c ~ g", {}, "takes fits"),
    ],
)
def test_a_mistake_is_named(fits, options, message):
    with pytest.raises(iv.IvframeError, match=message):
        iv.forecast(fits, **{"data": FUTURE, "start": START, **options})
