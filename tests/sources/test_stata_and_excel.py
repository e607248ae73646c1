"""Stata files and Excel workbooks."""

import bz2
import gzip
import struct
import sys
from datetime import date, datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
import xlwt
from polars.testing import assert_series_equal
from support.helpers import MODEL, assert_same_fit

import ivframe as iv

LABELS = {"region": {1: "West", 2: "East", 3: "North", 4: "East"}}


@pytest.mark.parametrize("version", [114, 118])
def test_a_labelled_variable_is_its_numbers(data, tmp_path, tune, version):
    tune(STATA_PIECE_CELLS=300)
    frame = data.with_columns(pl.col("x1").cast(pl.Float32), pl.col("kind").replace("b", "é"))
    for number, part in enumerate((frame[:100], frame[100:])):
        part.to_pandas().to_stata(tmp_path / f"{number}.dta", version=version, value_labels=LABELS)
    for model in ("y region kind (d = z1 z2)", "y x1 i.region (d = z1 z2)"):
        fit = iv.gmm(f"{tmp_path}/*.dta", model, cluster="h", where=pl.col("z3") < 1)
        assert_same_fit(fit, iv.gmm(frame, model, cluster="h", where=pl.col("z3") < 1))
    assert_series_equal(fit.predict(tmp_path), fit.predict(frame))


@pytest.mark.parametrize(
    ("dtype", "bits"),
    [
        ("i1", [101, 102, 127]),
        ("i4", [2_147_483_621, 2_147_483_622, 2_147_483_647]),
        ("f4", [0x7F000000, 0x7F000800, 0x7F00D000]),
        ("f8", [0x7FE0 << 48, 0x7FE001 << 40, 0x7FE01A << 40]),
    ],
)
def test_missing_values_from_dot_to_dot_z(tmp_path, dtype, bits):
    frame = pd.DataFrame({"y": [1.0, 2, 4, 3, 9, 7, 5, 6], "x": [1, 91, 3, 92, 93, 2, 8, 5]})
    frame = frame.astype({"x": dtype}).assign(g=[*"abababa", ""])
    frame.to_stata(path := tmp_path / "a.dta", version=118, write_index=False, byteorder="<")
    head, rows = path.read_bytes().split(b"<data>")
    for stand_in, missing in zip((91, 92, 93), bits, strict=True):
        written = np.array(stand_in, f"<{dtype}").tobytes()
        rows = rows.replace(written, missing.to_bytes(len(written), "little"), 1)
    path.write_bytes(head + b"<data>" + rows)
    fit = iv.ols(path, "y ~ x + g")
    assert_same_fit(fit, iv.ols(frame.iloc[[0, 2, 5, 6]], "y ~ x + g"), ignore=["n_dropped"])
    assert fit.glance()["n_dropped"][0] == 4


@pytest.mark.parametrize(
    ("display", "frequency", "where"),
    [
        ("td", "D", "t >= '1960-01-01'"),
        ("tc", "h", "t >= '1960-01-01 00:00'"),
        ("tm", "MS", "t >= 0"),
        ("tq", "QS", "t >= 0"),
    ],
)
def test_stata_dates(data, tmp_path, display, frequency, where):
    times = pd.date_range(end="1960-01-01", periods=11, freq=frequency)
    times = pd.date_range(times[0], periods=40, freq=frequency)
    frame = data[:40].select("y", "x1", t=pl.int_range(-10, 30))
    table = frame.to_pandas().assign(t=times)
    table.to_stata(tmp_path / "a.dta", convert_dates={"t": display})
    fit = iv.ols(tmp_path / "a.dta", "y ~ lag(x1)", time="t", where=where)
    assert_same_fit(fit, iv.ols(frame, "y ~ lag(x1)", time="t", where="t >= 0"))


def test_stata_files_that_differ_or_are_cut_short(data, tmp_path):
    first, second = tmp_path / "1.dta", tmp_path / "2.dta"
    data.to_pandas().to_stata(first)
    data.drop("x2").with_columns(x1=pl.col("kind")).to_pandas().to_stata(second)
    with pytest.raises(iv.DataError, match=r"2\.dta' has no column 'x2'"):
        iv.ols(tmp_path, "y ~ x2")
    with pytest.raises(iv.DataError, match=r"'x1' has type String in .*2\.dta"):
        iv.ols(tmp_path, "y ~ x1")
    first.write_bytes(first.read_bytes()[:-500])
    with pytest.raises(iv.DataError, match="could not be read as a Stata file"):
        iv.ols(first, "y ~ x1")


@pytest.mark.parametrize(("suffix", "library"), [("gz", gzip), ("bz2", bz2)])
def test_a_compressed_stata_file(data, tmp_path, tune, suffix, library):
    tune(STATA_PIECE_CELLS=300)
    data.to_pandas().to_stata(plain := tmp_path / "a.dta")
    (path := tmp_path / f"a.dta.{suffix}").write_bytes(library.compress(plain.read_bytes()))
    assert_same_fit(iv.tsls(path, MODEL), iv.tsls(data, MODEL))
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(iv.DataError, match="could not be read"):
        iv.tsls(path, MODEL)


@pytest.mark.parametrize("place", ["variable label", "value label", "late value"])
def test_stata_text_in_another_encoding(data, tmp_path, tune, place):
    tune(STATA_PIECE_CELLS=300)
    frame = data.select("y", "region", größe="x1", kind=pl.col("kind").replace("b", "Köln"))
    stored = frame.to_pandas()
    labels = {
        "variable label": {"variable_labels": {"y": "KQln"}},
        "value label": {"value_labels": {"region": {1: "KQln"}}},
    }
    if place == "late value":
        stored.loc[stored.index[stored["kind"] == "Köln"][-1], "kind"] = "KQln"
    stored.to_stata(path := tmp_path / "a.dta", version=118, **labels.get(place, {}))
    path.write_bytes(path.read_bytes().replace(b"KQln", "Köln".encode("cp1252")))
    assert_same_fit(iv.ols(path, "y ~ größe + kind"), iv.ols(frame, "y ~ größe + kind"))


@pytest.mark.parametrize("version", [104, 105])
def test_the_missing_double_of_old_stata_formats(tmp_path, version):
    rows = [(1.0, 2.0), (3.0, 2.0**333), (2.0, 5.0), (2.0**333, 1.0), (7.0, 6.0), (4.0, 1.0)]
    parts = [
        struct.pack("<4BHI32x", version, 2, 1, 0, 2, len(rows)),
        bytes(18 if version == 105 else 0),  # the time of saving
        struct.pack("2s9s9s6x", b"dd", b"y", b"x"),
        b"%9.0g".ljust(12 if version == 105 else 7, b"\0") * 2,
        bytes(2 * 9 + 2 * 32 + (3 if version == 105 else 0)),  # no labels and no notes
        np.array(rows, "<f8").tobytes(),
    ]
    (path := tmp_path / "a.dta").write_bytes(b"".join(parts))
    frame = pl.DataFrame({"y": [1, None, 2, None, 7, 4], "x": [2, None, 5, 1, 6, 1]})
    assert_same_fit(iv.ols(path, "y ~ x"), iv.ols(frame, "y ~ x"))


def test_an_xls_workbook(data, tmp_path):
    frame = data[:40].select("y", "x1", "kind", t=pl.date_range(date(2024, 1, 1), date(2024, 2, 9)))
    book, as_date = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    book.add_sheet("About").write(0, 0, "Read me")
    sheet = book.add_sheet("Data")
    for number, row in enumerate([["Wages"], *table(frame)], 2):
        for column, cell in enumerate(row, 1):
            sheet.write(number, column, cell, *[as_date] * isinstance(cell, date))
    sheet.row(44).set_cell_error(1, "#DIV/0!")
    sheet.write(44, 4, date(2024, 2, 10), as_date)
    book.save(path := tmp_path / "a.xls")
    expected = iv.ols(frame, "y ~ lag(x1) + kind", time="t")
    for source in (path, f"{path}#Data", iv.read(path, sheet="Data", header_row=4)):
        fit = iv.ols(source, "y ~ lag(x1) + kind", time="t")
        assert_same_fit(fit, expected, ignore=["n_dropped"])


def test_other_things_that_are_named_xls(data, tmp_path):
    path, expected = tmp_path / "a.xls", iv.tsls(data[:60], MODEL)
    assert_same_fit(iv.tsls(workbook(path, Data=table(data[:60])), MODEL), expected)
    data[:60].write_csv(path, separator="\t")
    assert_same_fit(iv.tsls(path, MODEL), expected)
    path.write_text("<html><table></table></html>")
    with pytest.raises(iv.DataError, match=r"web page.*save it as \.xlsx"):
        iv.tsls(path, MODEL)


def workbook(path, **sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "dd/mm/yyyy"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number + 1, 1, row)
    return path


def table(frame):
    return [frame.columns, *frame.rows()]


def test_a_workbook_as_people_lay_it_out(data, tmp_path):
    frame = data[:60].with_columns(
        pl.col("kind").replace("a", 'a\t"b"\nc'),
        day=pl.date_range(date(2024, 1, 1), date(2024, 2, 29)),
        hour=pl.datetime_range(datetime(2024, 1, 1), datetime(2024, 1, 3, 11), "1h"),
        x2=pl.when(pl.col("z1") < 1).then(pl.col("x2") * 1e-9),
    )
    header, *rows = table(frame)
    padded = [f" {name} " for name in header]
    total = ["Total", *(None if c.dtype != pl.Float64 else c.sum() for c in frame[:, 1:])]
    lines = [["Wages"], [], padded, *rows[:9], [], *rows[9:], total, [], ["Source: the census"]]
    path = workbook(tmp_path / "a.xlsx", About=[["Read me"], ["Year", 2024]], Data=lines, Empty=[])
    (tmp_path / "~$a.xlsx").write_bytes(b"open in Excel")
    for time in ("day", "hour"):
        fit = iv.ols(f"{tmp_path}/*.xlsx", "y ~ lag(x1) + x2 + kind", time=time)
        assert_same_fit(fit, iv.ols(frame, "y ~ lag(x1) + x2 + kind", time=time))
    assert_series_equal(fit.predict(path), fit.predict(frame))
    assert "sheet 'Data'" in str(fit)


def test_several_sheets(data, tmp_path):
    path = workbook(tmp_path / "a.xlsx", early=table(data[:30]), late=table(data[30:60]))
    with pytest.raises(iv.DataError, match=r"several sheets, 'early', 'late'.*sheet='early'"):
        iv.tsls(path, MODEL)
    with pytest.raises(iv.DataError, match=r"no sheet 'Late'\. Did you mean 'late'"):
        iv.tsls(f"{path}#Late", MODEL)
    assert_same_fit(iv.tsls([f"{path}#early", f"{path}#late"], MODEL), iv.tsls(data[:60], MODEL))


@pytest.mark.parametrize(
    ("cell", "expected"),
    [("2.5", 2.5), ("2,5", 2.5), ("NA", None), ("oops", "'x'.*'oops'"), ("1,234", "ambiguous")],
)
def test_text_among_a_workbook_s_numbers(tmp_path, cell, expected):
    path = workbook(tmp_path / "a.xlsx", Data=[["y", "x"], [1, 1.234], [2, 7.5], [4, 3], [3, cell]])
    if isinstance(expected, str):
        with pytest.raises(iv.DataError, match=expected):
            iv.ols(path, "y ~ x")
    else:
        frame = pl.DataFrame({"y": [1, 2, 4, 3], "x": [1.234, 7.5, 3, expected]})
        assert_same_fit(iv.ols(path, "y ~ x"), iv.ols(frame, "y ~ x"))


def test_numbers_among_a_workbook_s_codes_keep_their_spelling(tmp_path):
    rows = zip([1, 2, 4, 3, 7, 9], [1.1, "1.1", 0.25, 0.25, "5e-1", "2a"], strict=True)
    path = workbook(tmp_path / "a.xlsx", Data=[["y", "code"], *rows])
    fit = iv.ols(path, "y ~ C(code)", where="code != '0.25'")
    assert fit.coef == pytest.approx({"Intercept": 1.5, "code[2a]": 7.5, "code[5e-1]": 5.5})


def test_a_merged_cell_holds_for_all_its_rows(data, tmp_path):
    frame = data[:12].select("y", firm=pl.Series([*"aaaabbbb", None, *"ccc"]), x="x1")
    with xlsxwriter.Workbook(path := tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_column("C2", ["y", "(EUR)", *frame["y"]])
        sheet.write_column("E2", ["x", "(kg)", *frame["x"]])
        merged = {"D2:D3": "firm", "D4:D7": "a", "D8:D11": "b", "D13:D17": "c", "A1:A9": ""}
        for cells, value in merged.items():
            sheet.merge_range(cells, value)
    assert_same_fit(iv.ols(path, "y ~ x + firm"), iv.ols(frame, "y ~ x + firm"))


def test_error_cells(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "a.xlsx") as book:
        book.add_worksheet("Empty")
        sheet = book.add_worksheet("R&D")
        for number, row in enumerate([["y", "x", "z"], *np.arange(15).reshape(5, 3) ** 2]):
            sheet.write_row(number + 2, 25, row)
        sheet.write_formula("AA5", "=NA()", None, "#N/A")
        sheet.write_formula("AB6", "=1/0", None, "#DIV/0!")
    assert iv.ols(path, "y ~ x").glance().select("nobs", "n_dropped").row(0) == (4, 1)
    fit = iv.ols(path, "y ~ z")
    assert fit.glance().select("nobs", "n_dropped").row(0) == (4, 1)
    assert "read '#DIV/0!' as missing" in str(fit)


@pytest.mark.parametrize(
    ("name", "module"), [("a.dta", "pyreadstat"), ("a.xlsx", "python_calamine")]
)
def test_without_the_extra(tmp_path, monkeypatch, name, module):
    (tmp_path / name).touch()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(iv.IvframeError, match=r"ivframe\[files\]"):
        iv.ols(tmp_path / name, MODEL)
