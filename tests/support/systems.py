"""The estimators of systems, and their data as a long table."""

import polars as pl
import pytest

import ivframe as iv

ESTIMATORS = {
    "sureg": iv.sureg,
    "pairwise": iv.suregub,
    "gls": lambda *a, **o: iv.suregub(*a, method="gls", **o),
    "ml": lambda *a, **o: iv.suregub(*a, method="gls", iterate=True, tol=1e-11, **o),
    "reg3": lambda *a, **o: iv.reg3(*a, **o),
}
IN_UNITS = {"panel": "unit", "time": "t"}
every_estimator = pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)


def long_table(wide, absent=True):
    """Three units in shuffled rows. A hole is an absent row, or else a missing value."""
    units = [
        wide.select("t", "w", "count", "g", "kind", "c", unit=i * 5, y=f"y{i}", x=f"x{i}")
        for i in (1, 2, 3)
    ]
    rows = pl.concat(units).sample(fraction=1, shuffle=True, seed=1)
    return rows.fill_nan(None).drop_nulls(["y", "x"]) if absent else rows


def wide_system(formula):
    return {str(i * 5): formula.format(y=f"y{i}", x=f"x{i}") for i in (1, 2, 3)}
