"""The SQL macros give Python's numbers, and refuse what Python refuses."""

import warnings

import duckdb
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import ivframe as iv

ONE = {"exog": ["x1", "x2"], "endog": ["d"], "instruments": ["z1", "z2", "z3"]}
TWO = {"exog": ["x1"], "endog": ["d", "d2"], "instruments": ["z1", "z2", "z3", "z4"]}
MACROS = ["ols", "tsls", "gmm", "first_stage", "overid", "endogeneity"]


@pytest.fixture(scope="module")
def con():
    with duckdb.connect() as connection:
        iv.register_macros(connection)
        yield connection


def in_sql(con, frame, macro, dependent="y", **options):
    con.register("frame", frame.to_arrow())
    named = "".join(f", {name} := ${name}" for name in options)
    query = f"FROM iv_{macro}('frame', $dependent{named})"
    return con.sql(query, params={"dependent": dependent, **options}).pl()


def in_python(frame, macro, dependent="y", level=0.95, force_weights=False, **options):
    for role in ONE.keys() & options.keys():
        options[role] = [f"`{name}`" for name in options[role]]
    with warnings.catch_warnings(action="ignore", category=iv.IvframeWarning):
        if macro == "first_stage":
            return iv.first_stage(frame, f"`{dependent}`", **options).tidy()
        if macro in ("overid", "endogeneity"):
            fit = iv.tsls(frame, f"`{dependent}`", **options)
            return getattr(fit, macro)(force_weights=force_weights).tidy()
        return getattr(iv, macro)(frame, f"`{dependent}`", **options).tidy(level)


def assert_same_table(got, expected, rtol=1e-8):
    assert_frame_equal(got, expected, rel_tol=rtol, abs_tol=0)


def assert_agrees(con, frame, macro, rtol=1e-8, **options):
    if macro == "ols":
        options["exog"] = options.get("exog", []) + options.pop("endog", [])
        options.pop("instruments", None)
    got = in_sql(con, frame, macro, **options)
    assert_same_table(got, in_python(frame, macro, **options), rtol)
    return got


@pytest.mark.parametrize("macro", MACROS)
@pytest.mark.parametrize(
    "options",
    [
        ONE,
        {**TWO, "vcov": "robust", "small": True},
        {**TWO, "cluster": "h", "intercept": False},
        {**ONE, "cluster": ["g", "h"], "weights": "w", "small": True},
        {**TWO, "vcov": "unadjusted", "weights": "w", "small": False},
        {**TWO, "weights": "w", "weight_type": "probability"},
        {**ONE, "vcov": "robust", "weights": "count", "weight_type": "frequency"},
        {**ONE, "vcov": "robust", "weights": "w", "weight_type": "importance", "small": True},
    ],
    ids=[
        "defaults",
        "robust",
        "cluster",
        "two-way",
        "analytic",
        "probability",
        "frequency",
        "importance",
    ],
)
def test_agrees_with_python(con, data, macro, options):
    is_forced = macro in ("overid", "endogeneity") and options.get("weights") == "w"
    assert_agrees(con, data, macro, **options, **({"force_weights": True} if is_forced else {}))
