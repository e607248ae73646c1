"""`iv.read` takes the user's word on a file, and the remedies that messages name work as typed."""

import doctest
import io
import re
import shlex
from datetime import date

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from polars.testing import assert_frame_equal, assert_series_equal
from support.helpers import assert_same_fit

import ivframe as iv
from ivframe.cli import main

FRAME = pl.DataFrame(np.random.default_rng(2).normal(size=(48, 3)).round(3), ["y", "x", "z"])
FRAME = FRAME.with_columns(
    x=pl.when(pl.int_range(48) % 11 != 3).then("x"), g=pl.Series(["BW", "NA", "ZA"] * 16)
)
DAYS = FRAME[:9].with_columns(t=pl.date_range(date(2024, 3, 1), date(2024, 3, 9)))


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def workbook(path, **sheets):
    with xlsxwriter.Workbook(path) as book:
        for name, frame in sheets.items():
            frame.write_excel(book, name, position="B3")
    return path


def test_the_docstring_s_example():
    (example,) = doctest.DocTestFinder().find(iv.read, globs={})
    assert doctest.DocTestRunner().run(example) == (0, 6)


@pytest.mark.parametrize(
    ("cell", "missing"),
    [("-999", -999), ("-999.00", "-999"), ("-9.5", [-9.5, 7]), ("refused", ["refused"])],
)
@pytest.mark.parametrize("options", [{}, {"separator": ";", "decimal_comma": True}])
def test_missing_values(saved, cell, missing, options):
    cell = cell.replace(".", ",") if options else cell
    path = saved(FRAME.write_csv(null_value=cell, **options))
    fit = iv.ols(iv.read(path, missing=missing), "y ~ x + g")
    assert_same_fit(fit, iv.ols(FRAME, "y ~ x + g"))
    assert "'NA' is a value" in str(fit)


def test_missing_values_in_keys_workbooks_and_stata_files(tmp_path):
    coded = FRAME.with_columns(pl.col("x").fill_null(-9.5))
    coded.write_csv("a.csv")
    coded.to_pandas().to_stata("a.dta")
    expected = iv.ols(FRAME.with_columns(pl.col("g").replace("ZA", None)), "y ~ x | g")
    for path in ("a.csv", "a.dta", workbook(tmp_path / "a.xlsx", Data=coded)):
        assert_same_fit(iv.ols(iv.read(path, missing=[-9.5, "ZA"]), "y ~ x | g"), expected)


@pytest.mark.parametrize(
    ("form", "day_first"), [("%d/%m/%Y", True), ("%m/%d/%y", False), ("%m.%d.%Y", False)]
)
def test_the_order_of_dates(saved, form, day_first):
    source = iv.read(saved(DAYS.write_csv(date_format=form)), day_first=day_first)
    options = {"time": "t", "where": "t > '2024-03-02'"}
    assert_same_fit(iv.ols(source, "y ~ lag(z)", **options), iv.ols(DAYS, "y ~ lag(z)", **options))


def test_an_order_that_the_dates_contradict(saved):
    source = iv.read(saved("t,y\n01/13/2024,1\n01/14/2024,2\n"), day_first=True)
    with pytest.raises(iv.DataError, match=r"'01/13/2024'.*month first. Correct day_first="):
        iv.ols(source, "y ~ lag(y)", time="t")


def test_the_header_s_row(saved, tmp_path):
    expected = iv.ols(FRAME, "y ~ x")
    path = saved("a,b,c,d\n1,2,3,e\n\n" + FRAME.write_csv())
    assert_same_fit(iv.ols(iv.read(path, header_row=4), "y ~ x"), expected)
    book = workbook(tmp_path / "a.xlsx", early=FRAME[:5], late=FRAME)
    assert_same_fit(iv.ols(iv.read(book, sheet="late", header_row=3), "y ~ x"), expected)
    with pytest.raises(iv.DataError, match="ends before header_row=99"):
        iv.ols(iv.read(path, header_row=99), "y ~ x")
    with pytest.raises(iv.DataError, match=r"Row 3 of .* is empty"):
        iv.ols(iv.read(path, header_row=3), "y ~ x")


def test_it_serves_wherever_a_path_does(saved):
    source = iv.read([saved(FRAME.write_csv(null_value="-9"))], missing=-9)
    for result in (
        lambda data: iv.gmm(data, "y ~ [x ~ z + g]").tidy(),
        lambda data: iv.sureg(data, ["y ~ x", "z ~ g"]).tidy(),
        lambda data: iv.ols(data, "y ~ x", by="g").tidy(),
        lambda data: iv.ols(iv.moments(data, ["y", "x"]), "y ~ x").tidy(),
    ):
        assert_frame_equal(result(source), result(FRAME))
    fit = iv.ols(FRAME, "y ~ x + g")
    assert_series_equal(fit.predict(source), fit.predict())
    iv.ols(source, "y ~ x + g").save("fit.json")
    assert_series_equal(iv.load("fit.json", source=source).predict(), fit.predict())


@pytest.mark.parametrize(
    ("path", "options", "message"),
    [
        (FRAME, {}, "not a DataFrame"),
        ("a.csv", {"missing": [None]}, "missing= takes"),
        ("a.csv", {"day_first": "yes"}, "True or False"),
        ("a.csv", {"sheet": 1}, "name of a sheet"),
        ("a.csv", {"header_row": 0}, "the first is 1"),
        ("a.csv", {"sheet": "Data"}, "sheet= is for Excel files"),
        ("a.parquet", {"missing": -9}, "these are Parquet files"),
        ("a.xlsx#early", {"sheet": "late"}, "Give one"),
    ],
)
def test_mistakes(path, options, message):
    FRAME.write_csv("a.csv")
    FRAME.write_parquet("a.parquet")
    workbook("a.xlsx", early=FRAME, late=FRAME)
    with pytest.raises(iv.IvframeError, match=message):
        iv.ols(iv.read(path, **options), "y ~ x")


def test_the_flags_do_not_go_with_a_database(capsys):
    assert main(["ols", "wages", "y ~ x", "--database", "a.duckdb", "--header-row", "2"]) == 2
    assert "--header-row is for files" in capsys.readouterr().err


WITHOUT_NAMIBIA = FRAME.with_columns(pl.col("g").replace("NA", None))
SWAPPED = DAYS.with_columns(t=pl.date(2024, pl.col("t").dt.day(), 3))
# The file, the model, and the frame that each remedy in the message leads to.
REMEDIES = {
    "a word": (FRAME.write_csv(null_value="don't know"), "y ~ x", [FRAME]),
    "a dash": (FRAME.write_csv(null_value="-"), "y ~ x", [FRAME]),
    "a hyphen first": (FRAME.write_csv(null_value="-x-"), "y ~ x", [FRAME]),
    "NA": (FRAME.write_csv(), "y ~ z + g", [FRAME, WITHOUT_NAMIBIA]),
    "dates": (
        DAYS.write_csv(date_format="%d/%m/%Y"),
        "y ~ I(t > '2024-03-04')",
        [DAYS, SWAPPED],
    ),
    "sheets": (None, "y ~ x", [FRAME[:20]]),
}


@pytest.mark.parametrize("kind", REMEDIES)
def test_a_remedy_works_as_typed(saved, tmp_path, capsys, kind):
    content, model, frames = REMEDIES[kind]
    (tmp_path / "my data").mkdir()
    if content is None:
        path = workbook("my data/a.xlsx", **{"the first": FRAME[:20], "late": FRAME})
    else:
        path = saved(content, "my data/a.csv")
    with pytest.raises((iv.DataError, iv.IvframeWarning)) as said:
        iv.ols(path, model)
    remedies = re.findall(r"(iv\.read\(.*?\)) \(or (--.*?)\)", str(said.value))
    for (call, flags), frame in zip(remedies, frames, strict=True):
        expected = iv.ols(frame, model)
        assert_same_fit(iv.ols(eval(call), model), expected)
        assert main(["ols", str(path), model, *shlex.split(flags), "--format", "csv"]) == 0
        output, errors = capsys.readouterr()
        assert not errors
        assert_frame_equal(pl.read_csv(io.StringIO(output)), expected.tidy())


def test_the_factor_that_a_message_offers_works_as_typed(saved):
    frame = FRAME.select("y", pl.Series("2020", ["1", "2", "3a"] * 16))
    with pytest.raises(iv.DataError) as said:
        iv.ols(path := saved(frame.write_csv()), "y ~ `2020`")
    model = "y ~ " + re.search(r"C\(.*?\)", str(said.value))[0]
    assert_same_fit(iv.ols(path, model), iv.ols(frame, model))
