"""Calls of the SQL macros, and the same calls in Python."""

import warnings
from functools import cache

import duckdb
import polars as pl
from polars.testing import assert_frame_equal

import ivframe as iv

ONE = {"exog": ["x1", "x2"], "endog": ["d"], "instruments": ["z1", "z2", "z3"]}
TWO = {"exog": ["x1"], "endog": ["d", "d2"], "instruments": ["z1", "z2", "z3", "z4"]}
FITS, TESTS = ["tsls", "gmm"], ["first_stage", "overid", "endogeneity"]
ROW = pl.int_range(pl.len())


@cache
def connection():
    con = duckdb.connect()
    iv.register_macros(con)
    return con


def literal(value):
    if isinstance(value, list):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    return "NULL" if value is None else str(value)


def call(macro, source, dependent="y", **options):
    named = "".join(f", {name} := {literal(value)}" for name, value in options.items())
    return f"iv_{macro}({literal(source)}, {literal(dependent)}{named})"


def fetch(query):
    result = connection().execute(query)
    types = {"VARCHAR": pl.String, "DOUBLE": pl.Float64, "BIGINT": pl.Int64}
    schema = {name: types[str(kind)] for name, kind, *_ in result.description}
    return pl.DataFrame(result.fetchall(), schema, orient="row")


def store(frame):
    connection().from_arrow(frame.to_arrow()).create_view("arriving")
    connection().execute("CREATE OR REPLACE TABLE frame AS FROM arriving")


def in_sql(frame, macro, **options):
    store(frame)
    return fetch(f"FROM {call(macro, 'frame', **options)}")


def in_python(frame, macro, dependent="y", level=0.95, force_weights=False, **options):
    with warnings.catch_warnings(action="ignore", category=iv.IvframeWarning):
        if macro == "first_stage":
            return iv.first_stage(frame, dependent, **options).tidy()
        if macro in TESTS:
            fit = iv.tsls(frame, dependent, **options)
            return getattr(fit, macro)(force_weights=force_weights).tidy()
        return getattr(iv, macro)(frame, dependent, **options).tidy(level)


def assert_same_table(got, expected, rtol=1e-8):
    assert_frame_equal(got, expected, rel_tol=rtol, abs_tol=0)


def assert_agrees(frame, macro, rtol=1e-8, **options):
    got = in_sql(frame, macro, **options)
    assert_same_table(got, in_python(frame, macro, **options), rtol)
    return got
