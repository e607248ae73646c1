"""Fits whose first rows say nothing of the sample, against fits of the sample alone."""

from decimal import Decimal

import duckdb
import numpy as np
import polars as pl
import pytest
from support.helpers import MODEL, assert_close, assert_same_fit, panel_data
from support.pairwise import in_pairs

import ivframe as iv

pytestmark = pytest.mark.usefixtures("streamed")

OFFSET = 1.7e9
SAMPLE = panel_data().with_columns(pl.col("y", "x1", "z1") + OFFSET, a=pl.col("g") % 7, w=1.0)
AT_ZERO = SAMPLE.with_columns(pl.col("y", "x1", "z1") - OFFSET)
FIRST_ROWS = {
    "zero weights": AT_ZERO.with_columns(w=0.0),
    "missing values": AT_ZERO.with_columns(x2=pl.lit(None, pl.Float64)),
    "where": AT_ZERO.with_columns(pl.col("t") - 1_000),
}
OPTIONS = {"weights": "w", "where": "t > 1900", "vcov": "robust"}


def after(first, rest=SAMPLE):
    return pl.concat([first, rest], how="vertical_relaxed")


@in_pairs
@pytest.mark.parametrize("cause", FIRST_ROWS)
@pytest.mark.parametrize("effects", ["", "| a", "| a + region"])
@pytest.mark.parametrize("in_database", [False, True])
def test_first_rows_that_are_dropped(cause, effects, in_database, compute):
    data = after(FIRST_ROWS[cause])
    source = duckdb.from_arrow(data.to_arrow()) if in_database else data
    fit = iv.tsls(source, f"{MODEL} {effects}", compute=compute, **OPTIONS)
    assert_same_fit(fit, iv.tsls(SAMPLE, f"{MODEL} {effects}", **OPTIONS), ignore=["n_dropped"])


def test_first_rows_that_are_singletons():
    lone = AT_ZERO.with_columns(a=100 + pl.int_range(pl.len()))
    fit, expected = (iv.tsls(data, f"{MODEL} | a") for data in (after(lone), SAMPLE))
    assert_same_fit(fit, expected, ignore=["n_dropped", "n_singletons"])


def test_first_rows_that_weigh_next_to_nothing():
    data = after(AT_ZERO.with_columns(w=1e-40))
    assert_same_fit(*(iv.tsls(d, f"{MODEL} | a", weights="w") for d in (data, data.reverse())))


def test_a_constant_after_dropped_rows_is_still_a_constant():
    data = after(FIRST_ROWS["zero weights"]).with_columns(c=OFFSET + 0.1)
    with pytest.warns(iv.IvframeWarning, match="perfect"):
        assert iv.ols(data, "c ~ x2 | a", weights="w").glance()["r2"].item() is None
    with pytest.warns(iv.IvframeWarning, match="collinearity: 'c'"):
        iv.ols(data, "y ~ c + x2", weights="w")


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_extreme_units_after_dropped_rows(unit):
    data = after(FIRST_ROWS["zero weights"]).with_columns(pl.col("z2") * unit)
    fit = iv.tsls(data, MODEL, weights="w")
    assert_same_fit(fit, iv.tsls(SAMPLE, MODEL), ignore=["n_dropped"])


def test_an_equation_that_the_first_rows_lack(compute):
    data = after(SAMPLE.with_columns(d2=None), SAMPLE.with_columns(pl.col("d2") + OFFSET))
    system, options = ["y ~ x2", "d2 ~ z2 + z4"], {"method": "gls", "compute": compute}
    assert_same_fit(*(iv.suregub(d, system, **options) for d in (data, data.reverse())))


def test_a_probit_groups_and_a_break_after_dropped_rows():
    data = after(FIRST_ROWS["missing values"])
    calls = [
        lambda d: iv.probit(d, "I(d2 > 0) ~ x1 + x2 + z4"),
        lambda d: iv.ols(d, "y ~ x1 + x2", by="kind"),
        lambda d: iv.ols(d, "y ~ x1 + x2 | a", by="kind"),
        lambda d: iv.ols(
            d.unique(["unit", "t", "x2"], maintain_order=True).with_columns(
                pl.col("unit") + 100 * pl.col("x2").is_null().cast(pl.Int64)
            ),
            "y ~ x1 + x2",
            time="t",
            panel="unit",
        ).structural_break(1990),
    ]
    for call in calls:
        assert_close(call(data).tidy()["statistic"], call(SAMPLE).tidy()["statistic"], 1e-7)


def test_ordinary_columns_need_no_second_scan():
    data = after(AT_ZERO.with_columns(w=0.0), AT_ZERO).with_columns(trend=np.arange(648) + 2000.0)
    scans = iv.ols(data.tail(324), "y ~ x1 + trend").explain().tidy()
    assert scans.height == iv.ols(data, "y ~ x1 + x2", weights="w").explain().tidy().height == 1


@pytest.mark.parametrize("options", [{"cluster": "id"}, {"absorb": "id"}], ids=str)
def test_a_decimal_key_that_grows_too_long_after_the_first_rows(options, compute):
    ids = [Decimal(i // 4 + (i > 200) * 10**17) for i in range(AT_ZERO.height)]
    data = AT_ZERO.with_columns(id=pl.Series(ids, dtype=pl.Decimal(22, 2)))
    with pytest.raises(iv.DataError, match="cannot tell apart"):
        iv.ols(data, "y ~ x1", compute=compute, **options)
