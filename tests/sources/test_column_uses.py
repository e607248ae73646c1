"""A column is read as its use demands: marks are missing in numbers, and codes stay apart."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal, assert_series_equal
from support.helpers import assert_same_fit

import ivframe as iv
from ivframe.sources.text_tables.cells import TextTable

ROWS = 480
_rng = np.random.default_rng(1)
BASE = pl.DataFrame(_rng.normal(size=(ROWS, 3)).round(3), ["y", "x", "z"])
CODES = [str(code) for code in range(1, 13)]
LONG = 2**53


def coded(early, late):
    """The `late` codes come only after many blocks."""
    return BASE.with_columns(g=pl.Series((early * ROWS)[: ROWS - 24] + (late * 24)[:24]))


def with_cells(cell, rows):
    """A file's text with `cell` in some rows of x, and the frame that lacks x there."""
    is_marked = pl.int_range(ROWS).is_in(rows)
    marked = pl.when(is_marked).then(pl.lit(cell)).otherwise(pl.col("x").cast(pl.String))
    return BASE.with_columns(x=marked).write_csv(), BASE.with_columns(
        x=pl.when(~is_marked).then("x")
    )


@pytest.mark.parametrize("mark", ["..", ":", ": c", "N/A", "n.a.", "NULL", "#N/A", "#REF!", "\\N"])
@pytest.mark.parametrize("rows", [[0], [ROWS - 2], range(400)], ids=["first", "late", "most"])
def test_marks_are_missing_in_a_number(saved, in_blocks, mark, rows):
    content, frame = with_cells(mark, rows)
    fit = iv.ols(saved(content), "y ~ x")
    assert_same_fit(fit, iv.ols(frame, "y ~ x"))
    assert f"read {mark!r} as missing" in str(fit)


@pytest.mark.parametrize(
    "result",
    [
        lambda data: iv.ols(data, "x ~ y").tidy(),
        lambda data: iv.ols(data, "y ~ z", where="x > 0").tidy(),
        lambda data: iv.ols(data, "y ~ z", where="not missing(x)").tidy(),
        lambda data: iv.ols(data, "y ~ z", where=pl.col("x") > 0).tidy(),
        lambda data: iv.ols(data, "y", exog=[pl.col("x") ** 2]).tidy(),
        lambda data: iv.first_stage(data, "y ~ [z ~ x]").tidy(),
        lambda data: iv.ols(iv.moments(data, ["y", "x"]), "y ~ x").tidy(),
        lambda data: iv.ols(BASE, "y ~ x").predict(data).to_frame(),
        lambda data: iv.ols(data, "y ~ x").predict().to_frame(),
    ],
)
def test_marks_are_missing_wherever_a_number_is_needed(saved, in_blocks, result):
    content, frame = with_cells("..", [1, 300])
    assert_frame_equal(result(saved(content)), result(frame))


@pytest.mark.parametrize("mark", ["-", "None"])
def test_a_mark_that_may_mean_zero_warns(saved, mark):
    content, frame = with_cells(mark, [3])
    with pytest.warns(iv.IvframeWarning, match=f"'{mark}' as missing.*zero"):
        assert_same_fit(iv.ols(saved(content), "y ~ x"), iv.ols(frame, "y ~ x"))


def test_marks_among_words_are_levels(saved):
    frame = coded(["yes", "no", "N/A", "-"], ["none"])
    assert_same_fit(iv.ols(saved(frame.write_csv()), "y ~ g"), iv.ols(frame, "y ~ g"))


@pytest.mark.parametrize(("flag", "first"), [(" p", 0), (" be", 400), ("*", 0)])
def test_flags_are_taken_off_numbers(saved, in_blocks, flag, first):
    flags = pl.when(pl.int_range(ROWS) >= first).then(pl.lit(flag)).otherwise(pl.lit(""))
    path = saved(BASE.with_columns(x=pl.format("{}{}", "x", flags)).write_csv())
    with pytest.warns(iv.IvframeWarning, match="'x'.*without their flags"):
        assert_same_fit(iv.ols(path, "y ~ x"), iv.ols(BASE, "y ~ x"))


@pytest.mark.parametrize("form", ["{}p", "{} (e)", "{}[a]", "{} E", "<{}", "{} kg"])
def test_other_annotated_numbers_are_no_factor(saved, form):
    path = saved(BASE.with_columns(x=pl.format(form, "x")).write_csv())
    with pytest.raises(iv.DataError, match=r"'x' looks numeric.*C\(x\)"):
        iv.ols(path, "y ~ x")


@pytest.mark.parametrize(
    "labels", [["1st", "2nd", "3rd"], ["<18", "18-64", "65+"], ["2.5 mg", "5.0 mg"], ["1A", "2B"]]
)
def test_labels_with_digits_are_a_factor(saved, labels):
    frame = coded(labels, labels)
    assert_same_fit(iv.ols(saved(frame.write_csv()), "y ~ g"), iv.ols(frame, "y ~ g"))


KEYS = {
    "padded late": (CODES, ["01", "1"]),
    "padded early": ([code.zfill(2) for code in CODES], ["1"]),
    "decimals": ([f"1.{code}" for code in range(1, 10)] + CODES, ["1.10"]),
    "a letter": (CODES, ["3MS"]),
    "an exponent": ([*CODES, "1000"], ["1E3"]),
    "a mark": (CODES, ["N/A"]),
    "past 2^53": (CODES, [str(LONG), str(LONG + 1)]),
    "past 2^63": ([str(2**63 + code) for code in range(12)], [str(2**64), str(2**64 + 1)]),
    "past 2^127": (CODES, [str(10**40), str(10**40 + 1)]),
    "long among decimals": ([*CODES, "0.5"], [str(LONG), str(LONG + 1)]),
    "long and padded": ([str(LONG + code) for code in range(12)], [f"0{LONG}"]),
    "a word among dates": ([f"2024-01-{code:02}" for code in range(1, 13)], ["unknown"]),
}


@pytest.mark.parametrize("kind", KEYS)
def test_keys_stay_apart(saved, either_way, streamed, compute, kind):
    frame = coded(*KEYS[kind])
    path, options = saved(frame.write_csv()), {"cluster": "g", "compute": compute}
    assert_same_fit(iv.ols(path, "y ~ x", **options), iv.ols(frame, "y ~ x", **options))


@pytest.mark.parametrize("kind", ["padded late", "a letter", "past 2^53"])
@pytest.mark.parametrize(
    "result",
    [
        lambda data: iv.ols(data, "y ~ x | g").predict(),
        lambda data: iv.ols(data, "y ~ x | g", where="g is not null").predict(data),
        lambda data: iv.ols(data, "y ~ x + C(g)").predict(data),
        lambda data: iv.ols(data, "y ~ x", by="g").tidy()["estimate"].sort(),
        lambda data: iv.ols(data, "y ~ x", by="g", compute="sql").tidy()["estimate"].sort(),
        lambda data: iv.first_stage(data, "y ~ [z ~ x]", cluster="g").tidy()["f"],
        lambda data: iv.ols(iv.moments(data, ["y"], cluster="g"), "y ~ 1", cluster="g").tidy()[
            :, 2
        ],
    ],
)
def test_keys_stay_apart_in_every_use(saved, in_blocks, kind, result):
    frame = coded(*KEYS[kind])
    assert_series_equal(result(saved(frame.write_csv())), result(frame))


def test_a_group_s_own_rows_are_read_as_in_its_fit(saved, in_blocks):
    frame = coded(CODES, ["01"])
    found, expected = (iv.ols(d, "y ~ x", by="g")["01"] for d in (saved(frame.write_csv()), frame))
    assert_series_equal(found.predict(), expected.predict())


def test_new_rows_are_read_as_in_the_fit(saved):
    frame = coded(CODES, ["01"])
    fit = iv.ols(saved(frame.write_csv()), "y ~ C(g)")
    assert_series_equal(fit.predict(saved(frame[-3:].write_csv(), "b.csv")), fit.predict()[-3:])


def test_a_code_is_compared_as_text(saved, in_blocks):
    frame = coded(CODES, ["01"])
    fit = iv.ols(saved(frame.write_csv()), "y ~ x", where="g == '01'")
    assert_same_fit(fit, iv.ols(frame[-24:], "y ~ x"))


@pytest.mark.parametrize("where", ["g > 0", pl.col("g") > 0])
def test_codes_that_are_also_numbers_warn_as_they_merge(saved, in_blocks, where):
    with pytest.warns(iv.IvframeWarning, match="'01', '1' count as one key"):
        fit = iv.ols(saved(coded(CODES, ["01"]).write_csv()), "y ~ x", cluster="g", where=where)
    assert fit.glance()["n_clusters"][0] == 12


@pytest.mark.parametrize("form", ["{}", "{:03}", "{}.0", "{:.2f}"])
def test_plain_numeric_keys_are_numbers(saved, in_blocks, form):
    frame = coded(CODES, ["100"]).cast({"g": pl.Int64})
    path = saved(frame.with_columns(g=pl.Series(map(form.format, frame["g"]))).write_csv())
    assert_same_fit(iv.ols(path, "y ~ C(g)"), iv.ols(frame, "y ~ C(g)"))


@pytest.mark.parametrize("width", [1, 5])
def test_plain_keys_cost_no_scan(saved, in_blocks, monkeypatch, width):
    path = saved(coded([code.zfill(width) for code in CODES], ["7".zfill(width)]).write_csv())
    passes, cells = [], TextTable.cells
    monkeypatch.setattr(TextTable, "cells", lambda *a, **k: passes.append(1) or cells(*a, **k))
    iv.ols(path, "y ~ x", cluster="g")
    assert len(passes) == 2  # the first rows, and the fit


def test_files_that_drift_are_one_table(saved, tmp_path):
    frame = coded(CODES, CODES).cast({"g": pl.Int64})
    frame = frame.with_columns(x=pl.when(pl.int_range(ROWS) < 100).then("g").otherwise("x"))
    saved(frame[:100].cast({"x": pl.Int64}).write_csv(), "1.csv")
    saved(frame[100:300, ::-1].drop("z").cast({"g": pl.Float64}).write_csv(), "2.csv")
    saved(frame[300:].with_columns(note=pl.lit("new")).write_csv(), "3.csv")
    assert_same_fit(iv.ols(tmp_path, "y ~ x + C(g)"), iv.ols(frame, "y ~ x + C(g)"))


def test_codes_padded_in_only_one_file_warn(saved, tmp_path):
    frame = coded(CODES, ["01"])
    saved(frame[:-24].write_csv(), "1.csv")
    saved(frame[-24:].write_csv(), "2.csv")
    with pytest.warns(iv.IvframeWarning, match="'01', '1' count as different codes"):
        assert_same_fit(iv.ols(tmp_path, "y ~ x | g"), iv.ols(frame, "y ~ x | g"))


def test_identifiers_that_a_spreadsheet_shortened_warn(saved):
    with pytest.warns(iv.IvframeWarning, match="'1.23457E\\+17'.*may have merged"):
        iv.ols(saved(coded(CODES, ["1.23457E+17"]).write_csv()), "y ~ x | g")


@pytest.mark.parametrize("quote_style", ["never", "always", "non_numeric"])
@pytest.mark.parametrize("codes", [["BW", "ZA"], ["EMEA", "APAC"]])
def test_na_among_codes_warns(saved, in_blocks, quote_style, codes):
    frame = coded(codes, ["NA"]).with_columns(x=pl.when(pl.int_range(ROWS) != 1).then("x"))
    path = saved(frame.write_csv(quote_style=quote_style, null_value="NA"))
    with pytest.warns(iv.IvframeWarning, match="'g', 'NA' was read as missing"):
        iv.ols(path, "y ~ x | g")
    assert_same_fit(iv.ols(iv.read(path, missing=[]), "y ~ x | g"), iv.ols(frame, "y ~ x | g"))


def test_na_among_words_is_missing(saved):
    fit = iv.ols(saved(coded(["YES", "NO"], ["NA"]).write_csv()), "y ~ g")
    assert fit.glance()["n_dropped"][0] == 24


def dated(form, days):
    frame = BASE[: len(days)].with_columns(t=pl.Series(days))
    return frame, frame.with_columns(pl.col("t").dt.strftime(form)).write_csv()


MONTHS = [date(2001 + i // 12, i % 12 + 1, 1) for i in range(36)]


@pytest.mark.parametrize("form", ["%-m/%-d/%Y", "%d/%m/%Y", "%m/%d/%y"])
@pytest.mark.parametrize(
    ("days", "step"),
    [
        (MONTHS, None),
        (MONTHS[::3], None),
        (MONTHS[:12], "1mo"),
        ([date(2001, 3, day) for day in range(1, 13)], "1d"),
    ],
)
def test_spacing_settles_the_order_of_dates(saved, form, days, step):
    frame, content = dated(form, days)
    path, options = saved(content), {"time": "t", "time_step": step, "where": "t > '2001-03-02'"}
    fit, expected = (iv.ols(data, "y ~ lag(x)", **options) for data in (path, frame))
    assert_same_fit(fit, expected)
    assert_series_equal(fit.predict(path), expected.predict())


@pytest.mark.parametrize(
    ("days", "step"), [(MONTHS[:12], None), (MONTHS[6::12], "1y"), (MONTHS[:12], "observed")]
)
def test_dates_that_either_order_would_fit(saved, days, step):
    with pytest.raises(iv.DataError, match=r"ambiguous.*day_first=True"):
        iv.ols(saved(dated("%m/%d/%Y", days)[1]), "y ~ lag(x)", time="t", time_step=step)
