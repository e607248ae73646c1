"""Fits with every kind of term, to predict from and to save."""

from functools import partial

import polars as pl

import ivframe as iv
from support.helpers import IN_TIME, MODEL, panel_data

NASTY = 'b\'c "<script>" a_b%&'
DATA = panel_data().with_columns(
    pl.col("kind").replace({"a": "=1+1", "b": "b'c"}).alias(NASTY),
    pl.col("x1").alias("^x.*$"),
    day=pl.date(2020, 1, pl.col("region")),
    month=pl.date("t", 1, 31).dt.offset_by("1mo").dt.month_end(),
    flag=pl.col("z4") > 0,
    small=pl.col("count").cast(pl.Int8) * 40,
    level=pl.col("kind").cast(pl.Enum(["c", "a", "b"])),
    big=pl.col("region") + 2**60,
    low=pl.col("x2") - 6,
    x3=pl.when(pl.col("g") > 2).then("z4"),
)
FITS = {
    "plain": (MODEL, {}),
    "transforms": ("log(w) ~ I(small^2) + sqrt(abs(x1)):exp(z4 / 9) + I(x2 > 3 & flag) + x3", {}),
    "factors": (f"y ~ `{NASTY}`*x1 + C(day) + flag + [d ~ z1 + C(h)]", {"where": "z3 < 1"}),
    "codes": ("y ~ 0 + level + C(big):`^x.*$` + C(x2 > 3)", {"weights": "w", "cluster": "g"}),
    "lags": ("diff(y) ~ lag(x1, 2) + lead(x2) + C(lag(region)) + [d ~ lag(z1) + z2]", IN_TIME),
    "dated lags": ("y ~ lag(y)", {"time": "month", "panel": "unit"}),
}


def estimator_for(model):
    return iv.tsls if "[" in model else partial(iv.ols, small=False)
