"""A condition keeps the rows that it was meant to, in SQL's spelling or Stata's."""

import re

import duckdb
import numpy as np
import polars as pl
import pytest
from support.helpers import assert_close, assert_same_fit

import ivframe as iv

BIG = 2**60
ROW = pl.int_range(120)
DATA = pl.DataFrame(np.random.default_rng(1).normal(size=(120, 2)), ["y", "x"]).with_columns(
    a=ROW % 7,
    v=pl.when(ROW % 10 == 0).then(None).when(ROW % 10 == 1).then(np.nan).otherwise(ROW % 4),
    flag=pl.Series(["p", "e", "", None] * 30),
    day=pl.date(2020, 1 + ROW % 12, 1),
    id=BIG + ROW // 12,
    other=(BIG + ROW % 10).cast(pl.UInt64),
    half=ROW % 2,
)
A, V, FLAG, ID = pl.col("a"), pl.col("v").fill_nan(None), pl.col("flag"), pl.col("id")


@pytest.fixture(params=["polars", "duckdb"])
def source(request):
    if request.param == "polars":
        yield DATA
    else:
        with duckdb.connect() as connection:
            yield connection.from_arrow(DATA.to_arrow())


def assert_keeps(fit, rows):
    assert_same_fit(fit, iv.ols(DATA.filter(rows), "y ~ x"), ignore=["n_dropped"])
    used = fit.predict(DATA, "residuals").filter(DATA.select(rows.fill_null(False)).to_series())
    assert abs(used.sum()) < 1e-9


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("a in (1, 2, 5)", A.is_in([1, 2, 5])),
        ("v not in (1, 2)", ~V.is_in([1.0, 2.0])),
        ("flag in ('p', 'e') AND a <> 3", FLAG.is_in(["p", "e"]) & (A != 3)),
        ("a between 2 and 4 or a = 6", A.is_between(2, 4) | (A == 6)),
        ("day between '2020-03-01' and '2020-06-30'", pl.col("day").dt.month().is_between(3, 6)),
        ("v is null", V.is_null()),
        ("v != .", V.is_not_null()),
        ("missing(v) | v > 1", V.is_null() | (V > 1)),
        ("flag is null", FLAG.is_null()),
        ("missing(flag)", FLAG.is_null() | (FLAG == "")),
        ("!missing(flag, v, day)", (FLAG != "") & V.is_not_null()),
        ("flag != ''", FLAG != ""),
        ("inlist(a, 0, 3) & true", A.is_in([0, 3])),
        (f"a in ({', '.join(map(str, range(3, 900)))})", A >= 3),
    ],
)
def test_spellings(condition, rows, source, compute):
    assert_keeps(iv.ols(source, "y ~ x", where=condition, compute=compute), rows)


def test_a_term_that_tests_for_a_missing_value_keeps_its_row(source):
    fit = iv.ols(source, "y ~ I(!missing(v)) + I(v is null | v > 1)")
    by_hand = DATA.with_columns(p=V.is_not_null(), q=V.is_null() | (V > 1))
    assert_same_fit(fit, iv.ols(by_hand, "y ~ p + q"), names=False)


@pytest.mark.parametrize(
    ("model", "where", "number"),
    [
        ("y ~ x", "a == 2 | 3", "3"),
        ("y ~ x", "1 and a > 2", "1"),
        ("y ~ x", "a == (1 | -2)", "-2"),
        ("y ~ x + I(a == 2 & 3)", None, "3"),
        ("y x if a == 2 | 3", None, "3"),
    ],
)
def test_a_bare_number_among_conditions_warns(model, where, number):
    with pytest.warns(iv.IvframeWarning) as caught:
        iv.ols(DATA, model, where=where)
    assert f"the number {number} stands alone" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("condition", "rows", "count"),
    [
        ("flag != 'p'", FLAG != "p", 30),
        ("not flag = 'p'", FLAG != "p", 30),
        ("flag not in ('p', 'e')", FLAG == "", 30),
        ("flag == ''", FLAG == "", 30),
        ("!(flag == 'p' | a > 2)", (FLAG != "p") & (A <= 2), 13),
    ],
)
def test_rows_dropped_for_missing_text_are_counted(
    condition, rows, count, source, compute, either_size
):
    with pytest.warns(iv.IvframeWarning, match=f"Dropped {count} rows where flag is missing"):
        fit = iv.ols(source, "y ~ x", where=condition, compute=compute)
    assert_keeps(fit, rows)


def test_both_ways_out_of_that_warning_work():
    with pytest.warns(iv.IvframeWarning) as caught:
        iv.ols(DATA, "y ~ x", where="flag != 'p'", by="half")
    keep, drop = re.findall("`(.*?)`", str(caught[0].message))
    assert_keeps(iv.ols(DATA, "y ~ x", where=f"flag != 'p' {keep}"), FLAG.ne_missing("p"))
    assert_keeps(iv.ols(DATA, "y ~ x", where=f"flag != 'p' {drop}"), FLAG == "e")


def test_text_with_no_missing_value_in_question_is_silent():
    assert_keeps(iv.ols(DATA, "y ~ x", where="flag != 'p' & half == 0"), FLAG == "")
    assert_keeps(iv.ols(DATA, "y ~ x", where="flag == 'p'"), FLAG == "p")


@pytest.mark.parametrize(
    ("condition", "rows"),
    [("v > 1", V > 1), ("v != 1", V != 1), ("!(v <= 1)", V > 1), ("v", V != 0)],
)
def test_statas_if_warns_where_stata_would_keep_a_missing_number(condition, rows, source):
    with pytest.warns(iv.IvframeWarning, match="Dropped 24 rows where v is missing"):
        assert_keeps(iv.ols(source, f"y x if {condition}"), rows)
    assert_keeps(iv.ols(source, f"y x if ({condition}) & v < ."), rows)
    assert_keeps(iv.ols(source, "y x if v < 2"), V < 2)


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        (f"id == {BIG + 5}", ID == BIG + 5),
        (f"{BIG + 2} < id & id <= {BIG + 4}", ID.is_between(BIG + 3, BIG + 4)),
        (f"id in ({BIG + 1}, {BIG + 7})", ID.is_in([BIG + 1, BIG + 7])),
        (f"-id == -{BIG + 1}", ID == BIG + 1),
        ("id == 2^60 + 3", ID == BIG + 3),
        ("id >= 1.152921504606846981e18", ID >= BIG + 5),
        ("id == other", pl.col("other").cast(pl.Int64) == ID),
        ("id % 3 == 1", ID % 3 == 1),
        ("-id % 3 == 1", -ID % 3 == 1),
        ("id - other > 2", ID - pl.col("other").cast(pl.Int64) > 2),
    ],
)
def test_long_integers_compare_exactly(condition, rows, source, compute, tmp_path):
    assert_keeps(iv.ols(source, "y ~ x", where=condition, compute=compute), rows)
    fit = iv.ols(source, f"y ~ I({condition})", compute=compute)
    by_hand = iv.ols(DATA.with_columns(dummy=rows), "y ~ dummy")
    assert_same_fit(fit, by_hand, names=False)
    fit.save(tmp_path / "fit.json")
    loaded, table = iv.load(tmp_path / "fit.json"), DATA.to_arrow()
    assert_close(loaded.predict(DATA), by_hand.predict())
    assert_close(DATA.select(loaded.expr()).to_series(), by_hand.predict())
    in_sql = duckdb.from_arrow(table).select(loaded.to_sql()).pl().to_series()
    assert_close(in_sql, by_hand.predict())


def test_the_first_inexact_integer():
    data = DATA.with_columns(id=2**53 + pl.col("half"))
    assert iv.ols(data, "y ~ x", where=f"id == {2**53}").glance()["nobs"][0] == 60


def test_a_fit_on_integers_predicts_for_fractions():
    fit = iv.ols(DATA, "y ~ I(a - half) + I(a % 2) + I(a > half)")
    new = pl.DataFrame({"a": [1.5, 3.0, None], "half": [1.25, 0.0, 1.0]})
    b = np.array(list(fit.coef.values()))
    expected = [b @ [1, 0.25, 1.5, 1], b @ [1, 3, 1, 1], np.nan]
    in_sql = duckdb.from_arrow(new.to_arrow()).select(fit.to_sql()).pl()
    for found in (fit.predict(new), new.select(fit.expr()).to_series(), in_sql.to_series()):
        assert_close(found.to_numpy(), expected)
