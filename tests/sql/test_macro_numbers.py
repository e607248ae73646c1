"""The SQL macros give Python's numbers, and Stata's."""

import re

import numpy as np
import polars as pl
import pytest
from scipy import stats
from support.helpers import assert_close
from support.macros import (
    FITS,
    ONE,
    ROW,
    TESTS,
    TWO,
    assert_agrees,
    assert_same_table,
    fetch,
    in_python,
    in_sql,
)
from support.reference import CASES, load

import ivframe as iv

SETTINGS = {
    "defaults": ONE,
    "cluster": {**TWO, "cluster": "h", "intercept": False},
    "two-way": {**ONE, "cluster": ["g", "h"], "weights": "w", "small": True},
    "analytic": {**TWO, "vcov": "unadjusted", "weights": "w"},
    "probability": {**TWO, "weights": "w", "weight_type": "probability", "small": True},
    "frequency": {**ONE, "vcov": "robust", "weights": "count", "weight_type": "frequency"},
    "importance": {**ONE, "vcov": "robust", "weights": "w", "weight_type": "importance"},
}


@pytest.mark.parametrize("macro", FITS + TESTS)
@pytest.mark.parametrize("options", SETTINGS.values(), ids=SETTINGS)
def test_agrees_with_python(data, macro, options):
    if macro in ("overid", "endogeneity") and options.get("weights") == "w":
        options = {**options, "force_weights": True}
    assert_agrees(data, macro, **options)


@pytest.mark.parametrize(
    ("macro", "options"),
    [
        ("ols", {}),
        ("ols", {"exog": "x1", "cluster": "g", "level": 0.9}),
        ("ols", {"exog": ["x1", "d"], "small": False, "intercept": False, "vcov": "robust"}),
        ("gmm", {**TWO, "sandwich": True, "cluster": "g", "weights": "w"}),
        ("gmm", {"endog": "d", "instruments": "z1"}),
    ],
)
def test_the_other_options(data, macro, options):
    assert_agrees(data, macro, **options)


def as_macro(case):
    """The macro and arguments of a reference case, or None if it needs Python."""
    shape = r"iv\.(tsls|gmm)\(data, '(\w+) ~ ([\w +]*)\[([\w +]+)~([\w +]+)\]', (.*)\)"
    if not (match := re.fullmatch(shape, case["fit"])) or re.search("HAC|center=T", case["fit"]):
        return None
    macro, dependent, *roles, text = match.groups()
    options = eval(f"dict({text})", {"iv": iv})
    options |= {role: re.findall(r"\w+", names) for role, names in zip(ONE, roles, strict=True)}
    if options.pop("wmatrix", options["vcov"]) != options["vcov"]:
        return None
    if isinstance(options["vcov"], iv.Cluster):
        options["cluster"] = list(options.pop("vcov").columns)
    if "0" in options["exog"]:
        options["exog"].remove("0")
        options["intercept"] = False
    options.pop("center", None)
    return macro, {"dependent": dependent, **options}


@pytest.mark.parametrize("case", list(filter(as_macro, CASES)), ids=lambda case: case["id"])
def test_matches_stata(case):
    macro, options = as_macro(case)
    twins = {"fit.tidy()": macro}
    if macro == "tsls":
        twins |= {f"fit.{test}().tidy()": test for test in TESTS}
    cells = [cell for cell in case["expected"] if cell[0] in twins]
    tables = {
        table: assert_agrees(load(case["data"]), twins[table], **options)
        for table in {cell[0] for cell in cells} or {"fit.tidy()"}
    }
    for table, where, column, value, tolerance in cells:
        got = tables[table].filter(**where)[column].item()
        assert got == pytest.approx(value, abs=tolerance, rel=0), (table, where, column)


@pytest.mark.parametrize(("macro", "intercept"), [("tsls", True), ("gmm", True), ("tsls", False)])
def test_a_large_mean_costs_no_digits(data, macro, intercept):
    far = data.with_columns(pl.col("x1", "x2", "d", "z1") + 1e6)
    got = assert_agrees(far, macro, **ONE, vcov="robust", intercept=intercept, rtol=1e-6)
    if intercept:
        assert_same_table(got[1:], in_python(data, macro, **ONE, vcov="robust")[1:], 1e-6)


def test_units_do_not_make_a_column_collinear(data):
    scaled = data.with_columns(pl.col("x1") * 1e-30, pl.col("z1") * 1e30, pl.col("w") * 1e20)
    assert assert_agrees(scaled, "gmm", **ONE, weights="w").height == 4


def test_an_ill_conditioned_polynomial_is_fitted_and_not_omitted():
    x = np.arange(100.0, 140)
    powers = {f"x{k}": x**k for k in range(1, 6)}
    # Sixth differences are orthogonal to every quintic, so the coefficients are known exactly.
    errors = 1e6 * np.convolve(np.resize([1, -2, 3], 34), [1, -6, 15, -20, 15, -6, 1])
    slopes = [1e10, 1e8, 1e6, 1e4, 1e2, 1]
    y = np.polynomial.polynomial.polyval(x, slopes) + errors
    got = assert_agrees(pl.DataFrame({"y": y, **powers}), "ols", exog=list(powers), rtol=1e-6)
    assert_close(got["estimate"], slopes, 1e-6)


@pytest.mark.parametrize("macro", FITS + TESTS)
def test_collinear_columns_are_as_if_never_given(data, macro):
    wider = data.with_columns(
        twice=2 * pl.col("x1"),
        constant=3.3,
        moved=pl.col("z2") + 10,
        mixed=0.1 * pl.col("d") - pl.col("x2"),
    )
    got = in_sql(
        wider,
        macro,
        exog=["x1", "twice", "constant", "x2", "x1"],
        endog=["d", "mixed"],
        instruments=["z1", "x2", "z2", "moved", "z3"],
        vcov="robust",
    )
    assert_same_table(got, in_python(data, macro, **ONE, vcov="robust"))


@pytest.mark.parametrize("macro", ["gmm", "first_stage", "endogeneity"])
def test_a_regressor_that_the_instruments_explain_perfectly(data, macro):
    frame = data.with_columns(d2=pl.col("z1") - pl.col("z4"))
    assert_agrees(frame, macro, **TWO, vcov="robust")


def test_gmm_with_a_dummy_for_every_cluster(data):
    frame = data.to_dummies("unit").with_columns(data["unit"])
    dummies = [f"unit_{k}" for k in range(8)]
    options = {**ONE, "exog": ["x1", *dummies], "cluster": "unit"}
    assert "unit_7" not in assert_agrees(frame, "gmm", **options)["term"]


def test_a_perfect_fit_has_no_errors_and_no_tests(data):
    exact = data.with_columns(y=1 + 0.3 * pl.col("x1") - pl.col("x2") + 0.7 * pl.col("d"))
    got = assert_agrees(exact, "gmm", **ONE)
    assert got["std_error"].to_list() == [0] * 4
    assert got["p_value"].null_count() == 4


def test_a_row_with_any_missing_value_is_dropped_from_every_sum(data):
    holes = {"y": None, "x1": np.nan, "z1": np.inf, "d": -np.inf, "w": 0, "g": np.nan, "h": None}
    holes |= {"x2": None, "z2": np.nan}
    holed = data.with_columns(
        pl.when(k != ROW % 40).then(name).otherwise(value).alias(name)
        for k, (name, value) in enumerate(holes.items())
    ).with_columns(w=pl.when(ROW != 9).then("w"))
    complete = data.filter(len(holes) <= ROW % 40, ROW != 9)
    options = {**ONE, "weights": "w", "cluster": ["g", "h"], "small": True}
    assert_same_table(in_sql(holed, "tsls", **options), in_python(complete, "tsls", **options))


def test_every_numeric_type_is_read_as_a_double(data):
    typed = data.with_columns(
        (pl.col("y") * 1e8).cast(pl.Int32),
        pl.col("x1") > 0,
        pl.col("x2").cast(pl.Decimal(12, 4)),
        pl.col("d").cast(pl.Float32),
        (pl.col("z1") * 20).cast(pl.Int8),
        (pl.col("z2").abs() * 1e18).cast(pl.UInt64),
        pl.col("count").cast(pl.UInt8),
        pl.col("g").cast(pl.Date),
    )
    doubles = typed.with_columns(pl.exclude("g", "h", "kind").cast(pl.Float64))
    options = {**ONE, "weights": "count", "cluster": "g"}
    assert_same_table(in_sql(typed, "tsls", **options), in_python(doubles, "tsls", **options))


def test_sorted_rows_beyond_the_first_batches():
    rng = np.random.default_rng(0)
    trend = np.linspace(0, 5, 30_000) ** 3
    z, error = rng.normal(size=(2, len(trend)))
    frame = pl.DataFrame({"y": error + z / 50, "d": z + error, "z": z, "t": trend})
    late = frame.with_columns(late=ROW > 25_000, early=ROW <= 25_000, g=ROW // 3)
    options = {"exog": ["t", "late", "early"], "endog": "d", "instruments": "z", "cluster": "g"}
    assert_agrees(late, "tsls", **options)


def test_p_values_far_into_the_tails():
    rows = fetch("""
        SELECT f, df, df_denom, _iv_p_value(f, df, df_denom) AS p
        FROM unnest([0, 1e-12, 0.01, 0.99, 1, 1.01, 1.5, 4, 30, 200, 1300, 1e8]::DOUBLE[]) a(f),
            unnest([1, 2, 7, 60, 1000]::BIGINT[]) b(df),
            unnest([1, 2, 5, 48, 1000, 10_000_000, NULL]::BIGINT[]) c(df_denom)
    """)
    f, df, denominator, got = rows.to_numpy().T
    expected = np.where(
        np.isnan(denominator), stats.chi2.sf(f * df, df), stats.f.sf(f, df, denominator)
    )
    assert expected[expected > 0].min() < 1e-280
    np.testing.assert_allclose(got, expected, rtol=1e-9, atol=1e-300)


def test_critical_values():
    rows = fetch("""
        SELECT level, df, _iv_critical_value(level, df) AS critical
        FROM unnest([1e-4, 0.1, 0.5, 0.9, 0.95, 0.999, 1 - 1e-12]::DOUBLE[]) a(level),
            unnest([1, 2, 5, 48, 1000, 1_000_000_000_000, NULL]::BIGINT[]) b(df)
    """)
    level, df, got = rows.to_numpy().T
    assert_close(got, stats.t.isf((1 - level) / 2, np.nan_to_num(df, nan=np.inf)), 1e-9)
