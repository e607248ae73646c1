"""What the tests of moment tables share."""

import polars as pl

import ivframe as iv
from support.helpers import COVARIANCES, MODEL, assert_same_fit

COLUMNS = ["y", "d", "x1", "x2", "z1", "z2", "z3"]
EVERYTHING = {"robust": True, "cluster": ["g", "h"]}
VCOVS = ["unadjusted", "robust", "cluster", "two-way"]


def table_of(source, columns=COLUMNS, **options):
    return iv.moments(source, columns, **EVERYTHING | options)


def assert_fits_as_rows(table, rows, rtol=1e-9, **options):
    for vcov in VCOVS:
        expected = iv.gmm(rows, MODEL, **COVARIANCES[vcov], **options)
        assert_same_fit(iv.gmm(table, MODEL, **COVARIANCES[vcov]), expected, rtol)


def days(data, apart=0.0):
    """Three days, whose columns are `apart` from one day to the next, in line with the model."""
    day = pl.col("t") % 3
    steps = {"x1": 1.0, "z1": -2.0, "d": 3.0, "y": 2.5}
    moved = data.with_columns(pl.col(name) + day * step * apart for name, step in steps.items())
    return moved.with_columns(day=day).sort("day").partition_by("day")
