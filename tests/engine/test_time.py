"""Lags, time steps and their errors."""

from datetime import date, datetime

import duckdb
import numpy as np
import polars as pl
import pytest
from support.helpers import IN_TIME, MODEL, assert_same_fit

import ivframe as iv
from ivframe.covariance.lag_kernels import KERNELS
from ivframe.engine.backends.stream.smoothing import Smoother

period = pl.col("t") - 1970


def with_lag(frame, column, periods, name):
    moved = frame.select("unit", pl.col("t") + periods, pl.col(column).alias(name))
    return frame.join(moved, on=["unit", "t"], how="left")


def after(start, unit, count=1):
    return pl.lit(start).dt.offset_by(pl.format("{}" + unit, period * count))


def test_lags_go_by_time_value_within_a_panel(data, compute, either_size):
    model = "diff(y) ~ lag(log(w), 2) + lag(kind) + [d ~ lead(z1) + z1 + diff(z2, 3)]"
    joined = data
    for lag in [("y", 1), ("w", 2), ("kind", 1), ("z1", -1), ("z2", 3)]:
        joined = with_lag(joined, *lag, name=f"{lag[0]}_")
    expected = iv.gmm(joined, "I(y - y_) ~ log(w_) + kind_ + [d ~ z1_ + z1 + I(z2 - z2_)]")
    with duckdb.connect() as connection:
        for source in (data.lazy(), connection.from_arrow(data.to_arrow())):
            assert_same_fit(
                iv.gmm(source, model, compute=compute, **IN_TIME), expected, names=False
            )


@pytest.mark.parametrize("where", ["t >= 1990", pl.col("t") >= 1990])
def test_where_applies_after_lags_and_a_filter_does_not(data, where):
    fit = iv.ols(data, "y ~ lag(x1)", where=where, **IN_TIME)
    expected = iv.ols(with_lag(data, "x1", 1, "before").filter(pl.col("t") >= 1990), "y ~ before")
    assert_same_fit(fit, expected, names=False)
    filtered = iv.ols(data.filter(pl.col("t") >= 1990), "y ~ lag(x1)", **IN_TIME)
    assert filtered.glance()["nobs"].item() < fit.glance()["nobs"].item()


def test_where_can_pick_one_series_for_hac(data):
    options = {"vcov": iv.HAC(2), "time": "t"}
    fit = iv.tsls(data, MODEL, where="unit == 3", **options)
    assert_same_fit(fit, iv.tsls(data.filter(unit=3), MODEL, **options))


@pytest.mark.parametrize(
    ("time", "step", "reported"),
    [
        (period * 5 - 101, 5, None),
        (period * 5 + pl.col("unit"), 5, None),
        (period * 1.0, None, None),
        (after(date(1960, 1, 1), "y"), None, "1y"),
        (after(date(1960, 3, 31), "q"), None, "1q"),
        (after(date(1999, 1, 31), "mo"), None, "1mo"),
        (after(date(1999, 1, 1), "mo") + pl.duration(days=pl.col("g") % 20), "1mo", None),
        (after(date(1969, 12, 1), "w"), None, "1w"),
        (after(datetime(2021, 3, 1, 9), "d").dt.replace_time_zone("America/New_York"), None, "1d"),
        (after(datetime(2021, 1, 1), "mo").dt.replace_time_zone("Asia/Tokyo"), None, "1mo"),
        (after(datetime(2021, 11, 6, 9), "h").dt.convert_time_zone("America/New_York"), None, "1h"),
        (after(datetime(2021, 1, 1), "m", 90).dt.cast_time_unit("ns"), "1h30m", None),
        (period**2 / 7, "observed", None),
        (pl.format("y{}", pl.col("t")), "observed", None),
        (pl.lit(date(2024, 1, 1)).dt.add_business_days(period), "observed", None),
    ],
)
def test_every_kind_of_time_gives_the_same_periods(data, time, step, reported):
    model, options = "y ~ lag(x1) + [d ~ z1 + z2]", {"vcov": iv.HAC(3), **IN_TIME}
    fit = iv.tsls(data.with_columns(t=time), model, time_step=step, **options)
    assert_same_fit(fit, iv.tsls(data, model, **options))
    assert (f"steps by {reported} (inferred)" in str(fit)) == (reported is not None)


@pytest.mark.parametrize("missing", [None, float("nan")])
def test_a_row_without_a_time_is_dropped_and_lends_no_lag(data, compute, missing):
    is_dated = pl.col("z4") < 1
    holed = data.with_columns(t=pl.when(is_dated).then(pl.col("t") * 1.0).otherwise(missing))
    fit = iv.ols(holed, "y ~ lag(x1)", compute=compute, **IN_TIME)
    expected = iv.ols(data.filter(is_dated), "y ~ lag(x1)", **IN_TIME)
    assert_same_fit(fit, expected, ignore=["n_dropped"])
    assert fit.glance().select(pl.col("nobs") + pl.col("n_dropped")).item() == data.height


@pytest.mark.parametrize(
    "needs_time", [{"model": "y ~ lag(x1)"}, {"model": "y ~ x1", "vcov": iv.HAC(1)}]
)
@pytest.mark.parametrize(
    ("time", "options", "message"),
    [
        (period, {"time": None}, "needs? time="),
        (period, {"panel": None}, "repeats the period 0.*panel="),
        (period // 2, {}, "repeats the period 0 where 'unit' is 0"),
        (period * 5, {}, "No two periods.*5 apart.*time_step="),
        (period * 3, {"time_step": 2}, "not a whole number of steps of 2"),
        (period / 2, {}, "fractions"),
        (period.cast(pl.String), {}, "'observed'"),
        (period, {"time_step": "1mo"}, "cannot step by 1mo"),
        (period.cast(pl.Date), {"time_step": 1}, "a duration"),
        (period.cast(pl.Date), {"time_step": "1mo"}, "finer time_step="),
        ((period * 30 + period % 3).cast(pl.Date), {}, "time_step="),
        (pl.lit(None, pl.Int64), {}, "No rows are left"),
    ],
)
def test_bad_time(data, needs_time, time, options, message):
    with pytest.raises(iv.DataError, match=message):
        iv.ols(data.with_columns(t=time), **needs_time, **{**IN_TIME, **options})


def test_driscoll_kraay_needs_no_panel_but_checks_one(data):
    options = {"vcov": iv.DriscollKraay(2), "time": "t"}
    assert_same_fit(iv.tsls(data, MODEL, **options), iv.tsls(data, MODEL, panel="unit", **options))
    with pytest.raises(iv.DataError, match="repeats"):
        iv.tsls(data, MODEL, panel="region", **options)


@pytest.mark.parametrize("weight_type", ["frequency", "importance"])
def test_hac_refuses_weights_that_repeat_a_time(data, weight_type):
    with pytest.raises(iv.DataError, match=f"HAC cannot take {weight_type}"):
        iv.tsls(data, MODEL, vcov=iv.HAC(1), weights="count", weight_type=weight_type, **IN_TIME)


def test_all_lags_of_a_long_series_are_streamed_even_under_sql():
    rng, n = np.random.default_rng(0), 20_000
    y = rng.normal(size=n)
    series = pl.DataFrame({"y": y, "t": np.arange(n)})
    fit = iv.ols(series, "y ~ 1", vcov=iv.HAC(9, "qs"), time="t", small=False, compute="sql")
    e, t = y - y.mean(), 6 * np.pi * np.arange(1, n) / 50
    products = np.correlate(e, e, "full")[n:]
    variance = (e @ e + 2 * products @ (3 * (np.sin(t) / t - np.cos(t)) / t**2)) / n**2
    assert fit.se["Intercept"] == pytest.approx(np.sqrt(variance), rel=1e-12)
    assert fit.explain().tidy()["kernel"][-1] == "arrow"


@pytest.mark.parametrize("lags", [0, 1, 4, 20, 200])
@pytest.mark.parametrize("longest_gap", [1, 3, 300])
def test_totals_are_smoothed_alike_in_pieces_of_any_size(lags, longest_gap):
    rng, n = np.random.default_rng(lags), 600
    series = np.sort(rng.integers(4, size=n))
    periods = np.cumsum(rng.integers(1, longest_gap + 1, size=n)) - 70 * series
    totals, distances = rng.normal(size=(n, 3)), periods[:, None] - periods
    weights = np.maximum(1 - distances / (lags + 1), 0) * (distances >= 0) - np.eye(n) / 2
    smoother = Smoother(KERNELS["bartlett"].at_bandwidth(lags + 1), 3)
    pieces = np.split(np.arange(n), [0, 1, 3, 250, 252, 260, 500])
    found = [smoother.smooth(np.c_[series, periods][rows], totals[rows]) for rows in pieces]
    expected = (weights * (series[:, None] == series)) @ totals
    np.testing.assert_allclose(np.vstack(found), expected, rtol=0, atol=1e-12)
