"""A CSV, however it was saved, gives the fit of a clean one, or an error that names the cause."""

import bz2
import csv
import gzip
import io
import lzma
import re
from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal, assert_series_equal
from support.helpers import assert_same_fit

import ivframe as iv
from ivframe.engine.prepare.uses import with_uses
from ivframe.journal import Journal
from ivframe.sources import ColumnUses, Workspace, open_source

ROWS = 150
_rng = np.random.default_rng(0)
CLEAN = pl.DataFrame(
    {
        "day": [date(2024, 1, 1) + timedelta(i) for i in range(ROWS)],
        "city": _rng.choice(["Zürich", "São Paulo", "Oslo"], ROWS),
        "y": _rng.normal(3000, 2000, ROWS).round(2),
        "x": _rng.normal(size=ROWS).round(4),
        "n": _rng.integers(5, 3_000_000, ROWS).astype(float),
    }
).with_columns(x=pl.when(pl.int_range(ROWS) % 31 != 7).then("x"))


def text(frame=CLEAN, separator=",", number=str, day=str, missing="", **options):
    def cell(value):
        if isinstance(value, float):
            return number(int(value) if value.is_integer() else value)
        return missing if value is None else day(value) if isinstance(value, date) else value

    written = io.StringIO()
    writer = csv.writer(written, delimiter=separator, lineterminator="\n", **options)
    writer.writerows([frame.columns, *([*map(cell, row)] for row in frame.rows())])
    return written.getvalue()


def grouped(thousands, decimal):
    return lambda value: f"{value:,}".translate({ord(","): thousands, ord("."): decimal})


def inserted(line, at, into=None):
    lines = (into or text()).splitlines(keepends=True)
    return "".join([*lines[:at], line, *lines[at:]])


def r_style(separator):
    header, *rows = text(separator=separator, missing="NA").splitlines()
    return "\n".join([header, *(f'"{i}"{separator}{row}' for i, row in enumerate(rows, 1))])


def read(path, names=None):
    def rows_of(source):
        workspace, aliases = Workspace(Journal()), {name: name for name in names or source.columns}
        return workspace.run(
            lambda: pl.concat(source.select(aliases, workspace)[0].ordered().batches())
        )

    return with_uses(open_source(path), ColumnUses(), rows_of)


TOTALS = f"{CLEAN['y'].sum():.2f},{CLEAN['x'].sum():.4f},{CLEAN['n'].sum():.0f}\n"
MEANS = f"{CLEAN['y'].mean():.2f},{CLEAN['x'].mean():.4f},{CLEAN['n'].mean():.0f}\n"
WIDE = ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
SAVED = {
    "clean": text(),
    **{encoding: text().encode(encoding) for encoding in ("utf-8-sig", "cp1252", *WIDE)},
    "big-endian mark": ("\ufeff" + text()).encode("utf-16-be"),
    "one Western byte": text().encode().replace("ü".encode(), b"\xfc", 1),
    "one accent apart": text().replace("ü", "u\u0308", 1),
    "gzipped UTF-16": gzip.compress(text(separator="\t").replace("\n", "\r\n").encode("utf-16")),
    **{f"line end {end!r}": text().replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    "mixed line ends": text().replace("\n", "\r\n", 50).replace("\r\n", "\r", 20),
    "no last line end": text().strip(),
    **{f"separator {mark!r}": text(separator=mark, missing=".") for mark in ";\t| "},
    "aligned": re.sub(r"(?m)^|\|", "   ", text(separator="|", quoting=csv.QUOTE_ALL).strip()),
    "sep=": "sep=:\r\n" + text(separator=":"),
    "R's row names": r_style(" "),
    "pandas' index": "," + r_style(","),
    "all in quotes": text(quoting=csv.QUOTE_ALL),
    "spaces": text(missing="NA").replace(",", " , ").replace("\n", " \n "),
    "spaces around quotes": text(quoting=csv.QUOTE_ALL).replace(",", " , "),
    "last separator": text().replace("\n", ",\n"),
    "last separator but in the header": text().replace("\n", ",\n").replace(",\n", "\n", 1),
    "decimal comma": text(separator=";", number=grouped("", ",")),
    "decimal comma in quotes": text(number=grouped("", ",")),
    "thousands commas": text(number=grouped(",", ".")),
    "thousands points": text(separator=";", number=grouped(".", ",")),
    "thousands spaces": text(separator="\t", number=grouped("\u00a0", ",")).encode("cp1252"),
    "thousands apostrophes": text(separator=";", number=grouped("'", ".")),
    "Stata's missing values": text(missing=".a"),
    "minus sign": text(number=lambda value: str(value).replace("-", "\u2212")),
    "full-width digits": text(number=lambda value: str(value).replace("1", "\uff11")),
    "title": "Wages, by city\n\n" + text(),
    "title as a spreadsheet pads it": "Wages 2024,,,,\n,,,,\nRows:,150,,,\n" + text(),
    "title with another separator": "Wages, prices, and more\n" + text(separator=";"),
    "title with a quote": '"The 5" report\n' + text(),
    "long preamble": "# a comment, of some length\n" * 40 + text(),
    "names of groups": "Place,,Values,,\n" + text(),
    "units": inserted(",,(EUR),[kg],-\n", 1),
    "dashes for units": inserted(",,-,-,-\n", 1),
    "empty rows": inserted("\n  \n,,,,\n", 90, inserted('"","","","",""\n', 1)),
    "notes": text() + "\nSource: the census, 2024\n* provisional,,,,\n(150 rows)\n\x1a",
    "note of two lines": text() + '"Note: these are\nnot final",,,,\n',
    "total": text() + f"Total,,{TOTALS}" + ",,,,\n" * 900,
    "total without gaps": text() + f"Total,all,{TOTALS}",
    "total without a label": text() + f",,{TOTALS}",
    "total and mean": text() + f"\nSum,,{TOTALS}Mean,all,{MEANS}Source: ours\n",
    **{
        f"dates as {form}": text(day=lambda day, form=form: day.strftime(form))
        for form in (
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%d%b%Y", "%d-%b-%y"),
            *("%B %d, %Y", "%m/%d/%y", "%d/%m/%y", "%y/%m/%d", "%Y-%m-%d 00:00:00"),
        )
    },
}


@pytest.mark.parametrize("kind", SAVED)
def test_every_value_is_read_as_in_a_clean_file(saved, in_blocks, kind):
    assert_frame_equal(read(saved(SAVED[kind])).fill_nan(None), CLEAN, check_exact=True)


def test_fits_predictions_and_saved_fits(saved, tmp_path, compute, in_blocks, streamed):
    content = "Bericht\n\n" + text(separator=";", number=grouped(".", ",")) + "Quelle: wir\n"
    path = saved(content.encode("cp1252"))
    model = "y ~ lag(x) + n + city"
    options = {"time": "day", "where": pl.col("n") > 1e5, "compute": compute}
    assert_same_fit(iv.ols(path, model, **options), iv.ols(CLEAN, model, **options))
    fit = iv.ols(CLEAN, model, time="day")
    assert_series_equal(fit.predict(path), fit.predict())
    fit.save(tmp_path / "fit.json")
    again = iv.load(tmp_path / "fit.json", source=path)
    assert_series_equal(again.predict(), fit.predict())
    assert "'Quelle: wir'" in str(iv.ols(path, "y ~ x"))


@pytest.mark.parametrize(("suffix", "library"), [("bz2", bz2), ("xz", lzma)])
def test_compressed_files(saved, tmp_path, suffix, library):
    content = library.compress(text().encode())
    saved(content, f"a.csv.{suffix}")
    assert_frame_equal(read(tmp_path), CLEAN, check_exact=True)
    for damaged in (content[:-200], content[:50] + bytes(50) + content[100:]):
        with pytest.raises(iv.DataError, match="could not be read"):
            read(saved(damaged, f"a.csv.{suffix}"))


def test_each_file_has_its_own_layout(saved, tmp_path):
    saved(text(CLEAN[:50]), "1.csv")
    other = text(CLEAN[50:100, ::-1], ";", grouped(".", ","))
    saved(gzip.compress(f"Title\n{other}".encode("utf-16")), "2.csv.gz")
    saved(text(CLEAN[100:]) + "Source: ours\n", "3.CSV")
    saved(text(CLEAN[:0]), "4.csv")
    for source in (tmp_path, f"{tmp_path}/*", sorted(tmp_path.iterdir())):
        assert_frame_equal(read(source), CLEAN, check_exact=True)
    saved(text(CLEAN.rename({"x": "X"})), "5.csv")
    with pytest.raises(iv.DataError, match=r"5\.csv' has no column 'x'.*Did you mean 'X'"):
        iv.ols(tmp_path, "y ~ x")
    assert iv.ols(tmp_path, "y ~ n").glance()["nobs"][0] == 2 * ROWS


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", ["Besançon", "Málaga", "Århus", "Köln"]),
        ("cp1252", ["Zürich", "Oslo"]),
        ("cp1250", ["Łódź", "Gdańsk", "Białystok", "Częstochowa", "Świętokrzyskie"]),
        ("cp1251", ["Москва", "Новосибирск", "Екатеринбург", "Казань"]),
        ("cp932", ["東京都", "大阪府", "ポイント", "さいたま市", "神奈川県"]),
        ("gb18030", ["北京市", "上海市", "广东省", "黑龙江省", "内蒙古自治区"]),
    ],
)
def test_code_pages(saved, in_blocks, encoding, words):
    frame = CLEAN.with_columns(city=pl.Series(["Rome"] * 80 + (words * 40)[:70]))
    path = saved(text(frame, "|").encode(encoding))
    assert_frame_equal(read(path), frame)
    assert f"read as {encoding}" in str(iv.ols(path, "y ~ x"))


def column(values, separator=",", beside="1"):
    rows = [f'{beside}{separator}"{value}"' for value in values]
    return "\n".join([f"y{separator}x", *rows])


@pytest.mark.parametrize(
    ("separator", "beside", "first", "last", "expected"),
    [
        (",", "1", "1", "1,234.5", (1, 1234.5)),
        (",", "1", "1.234", " NA ", (1.234, None)),
        (",", "1.5", "1,234", "12,34,567", (1234, 1234567)),
        (";", "1", "1", "2,5", (1, 2.5)),
        (";", "1", "1.234", "1.234,5", (1234, 1234.5)),
        (";", "1", "1.234", "0.5", (1.234, 0.5)),
        (";", "1,5", "33.900", "7", (33900, 7)),
        ("\t", "1", "1,234", "0,123", (1.234, 0.123)),
        (";", "1,5", "2,5", "33.900", (2.5, 33900)),
        (";", "1,5", "2,5", ".", (2.5, None)),
        (",", "1", "", "word", (None, "word")),
        (",", "1", "", "2.5", (None, 2.5)),
        (",", "1", "TRUE", "false", (1, 0)),
        (",", "1", "01/02/2024", "13/02/2024", (date(2024, 2, 1), date(2024, 2, 13))),
        (",", "1", "01/02/2024", "1/13/2024", (date(2024, 1, 2), date(2024, 1, 13))),
        (",", "13/01/2024", "01/02/2024", "2024-03-01", (date(2024, 2, 1), date(2024, 3, 1))),
        (",", "1", "2024q2", "1999-Q4", (date(2024, 4, 1), date(1999, 10, 1))),
        (",", "1", "2024-02", "1999m12", (date(2024, 2, 1), date(1999, 12, 1))),
        (
            ",",
            "1",
            "1/13/2024 12:30 AM",
            "2024-01-13T10:00:01.5-03:30",
            (datetime(2024, 1, 13, 0, 30), datetime(2024, 1, 13, 13, 30, 1, 500_000)),
        ),
    ],
)
def test_the_last_row_can_settle_a_column(
    saved, in_blocks, separator, beside, first, last, expected
):
    found = read(saved(column([first] * 900 + [last], separator, beside)), ["x"])["x"]
    assert found.to_list() == [expected[0]] * 900 + [expected[1]]


@pytest.mark.parametrize(
    ("separator", "first", "last", "message"),
    [
        (",", "1.5", "oops", "'x' looks numeric, but 'oops' in .*a.csv' is not a plain number"),
        (",", "1.5", "12%", "'x'.*'12%'"),
        (",", "1.5", "(3)", r"'x'.*'\(3\)'"),
        (",", "1.5", "1,23.4", "'x'.*'1,23.4'"),
        (",", "unknown", "2", "'x'.*'unknown'"),
        (";", "1,5", "2.5", "'x' has a decimal .* elsewhere, but '2.5'"),
        (";", "1.234", "12", r"'x'.*ambiguous: '1.234' may be 1.234 \(a decimal point\) or 1234"),
        (",", "1,234", "12", "'x'.*ambiguous: '1,234'.*without thousands separators"),
        ("\t", "12", "1,234", "'x'.*ambiguous: '1,234'"),
        (",", "01/02/2024", "01/03/2024", "ambiguous: '01/02/2024' may be 2024-02-01 .*2024-01-02"),
        (",", "13/02/2024", "02/13/2024", "'x' has day first elsewhere, but '02/13/2024'"),
        (",", "2024-01-31", "2024-02-30", "'x' looks like a date.*'2024-02-30'"),
        (",", "1/13/99", "1/13/55", "'1/13/55'.*1955 or 2055"),
    ],
)
def test_stray_and_ambiguous_values(saved, either_way, separator, first, last, message):
    path = saved(column([first] * 900 + [last], separator))
    with pytest.raises(iv.DataError, match=message):
        iv.ols(path, "y ~ lag(y)", time="x")
    assert read(path, ["y"]).height == 901


@pytest.mark.parametrize(
    ("first", "last", "expected"),
    [
        (1, 10**17 + 1, (1, 10**17 + 1)),
        (10**17, 2.5, (1e17, 2.5)),
        (1, "1e300", (1, 1e300)),
        ("2024-01-01", "2024-01-01 12:00", (datetime(2024, 1, 1), datetime(2024, 1, 1, 12))),
    ],
)
def test_a_late_value_widens_the_type(saved, in_blocks, first, last, expected):
    found = read(saved(column([first] * 900 + [last])), ["x"])["x"]
    assert found.to_list() == [expected[0]] * 900 + [expected[1]]


@pytest.mark.parametrize(
    "use",
    [
        lambda path: iv.ols(path, "n ~ x"),
        lambda path: iv.ols(path, "y ~ x", weights="n"),
        lambda path: iv.ols(path, "y ~ x", where="n > 0"),
        lambda path: iv.ols(path, "y ~ x", where=pl.col("n") > 0),
        lambda path: iv.ols(path, "y ~ lag(x)", time="n", time_step="observed"),
        lambda path: iv.ols(CLEAN, "y ~ n").predict(path),
    ],
)
@pytest.mark.parametrize("at", [1, ROWS + 1])
def test_a_stray_word_is_named_wherever_its_column_is_used(saved, in_blocks, use, at):
    with pytest.raises(iv.DataError, match=r"'n' looks numeric, but 'oops'"):
        use(saved(inserted("2025-01-01,Oslo,1,2,oops\n", at)))


@pytest.mark.parametrize(
    ("line", "count"), [("2025-01-01,Oslo, Norway,1,2,\n", 6), ("2025-01-01,Oslo,1\n", 3)]
)
@pytest.mark.parametrize("at", [1, 100, ROWS + 1])
def test_a_row_with_other_fields_is_named(saved, either_way, line, count, at):
    with pytest.raises(iv.DataError, match=f"Line {at + 1} of .* has {count} fields.*{line[:15]}"):
        iv.ols(saved(inserted(line, at)), "y ~ 1")


def test_quotes_in_text(saved, either_way):
    words = ['say "a, b"', "two\nlines, or\nmore: yes", "plain", ",", '5" disk']
    frame = CLEAN.with_columns(city=pl.Series(words * 30)).reverse()
    for order in (frame.columns, ["city", "y"], ["y", "city"]):
        content = text(frame[order])
        assert_frame_equal(read(saved(content)), frame[order])
        assert_frame_equal(read(saved(content.replace('"5"" disk"', '5" disk'))), frame[order])


def test_last_rows_that_only_look_like_a_footer(saved):
    firms = CLEAN.select("city", "y", "x")
    for row in [("Oslo", None, None), ("New York City", None, None), (None, 1.0, 2.0)]:
        frame = pl.concat([firms, pl.DataFrame([row], firms.schema, orient="row")])
        assert_frame_equal(read(saved(text(frame))), frame)
    with pytest.warns(iv.IvframeWarning, match="'Total'.*was used as data"):
        fit = iv.ols(saved(text(firms) + "Total,1,\n"), "y ~ 1")
    assert fit.glance()["nobs"][0] == ROWS + 1


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x\n1,5\n\n2,5\n\n", {"x": [1.5, None, 2.5]}),
        ("Title\n\nx\n1\n2\n", {"x": [1.0, 2.0]}),
        ("the city\nNew York\nOslo\n", {"the city": ["New York", "Oslo"]}),
        ("a,b\nc,d\n\ne,f\n", {"a": ["c", "e"], "b": ["d", "f"]}),
        ("Title,,\nid,2019,2020\na,1,2\n", {"id": ["a"], "2019": [1.0], "2020": [2.0]}),
        ("y, log;x, m\n1,5;2,5\n", {"y, log": [1.5], "x, m": [2.5]}),
        ("y,x\n1,a;b;c\n2,d;e;f\n", {"y": [1.0, 2.0], "x": ["a;b;c", "d;e;f"]}),
        ("a,b\nx^2,1\nx^3,2\n", {"a": ["x^2", "x^3"], "b": [1.0, 2.0]}),
        ("x\n\n1\n2\n", {"x": [None, 1.0, 2.0]}),
        ("Wages, 2024\na,b\nc,1\nd,2\n", {"a": ["c", "d"], "b": [1.0, 2.0]}),
        ("a,b\nTotal,1\nShell,2\nTotal,\n", {"a": ["Total", "Shell", "Total"], "b": [1, 2, None]}),
        (",x\n0,1\n1,2\n", {"x": [1.0, 2.0]}),
        ("x\n2010-11\n2012-13\n", {"x": ["2010-11", "2012-13"]}),
    ],
)
def test_small_and_odd_tables(saved, content, expected):
    assert read(saved(content)).to_dict(as_series=False) == expected


def test_names(saved):
    path = saved(" Wage ,x,x\n1,2,3\n4,5,7\n")
    with pytest.raises(iv.FormulaError, match="Did you mean 'Wage'"):
        iv.ols(path, "wage ~ 1")
    with pytest.raises(iv.DataError, match="more than one column named 'x'"):
        iv.ols(path, "Wage ~ x")
    assert iv.ols(path, "Wage ~ 1").coef["Intercept"] == pytest.approx(2.5)


def test_values_that_differ_only_in_case_are_pointed_out(saved):
    with pytest.warns(iv.IvframeWarning, match="'Oslo', 'OSLO' count as different"):
        fit = iv.ols(saved(text() + "2025-01-01,OSLO,1,2,3\n"), "y ~ x + city")
    assert fit.predict().null_count() == CLEAN["x"].null_count()  # and it does not warn again


def test_a_total_above_the_rows_is_warned_of(saved):
    content = inserted(f"Total,,{TOTALS}", 1)
    with pytest.warns(iv.IvframeWarning, match="'Total' at the top.*was used as data"):
        iv.ols(saved(content), "y ~ x")
    firms = iv.ols(saved("firm,y\nTotal,1\nShell,2\nTotal,4\nBP,1\n"), "y ~ 1")
    assert "was used as data" not in str(firms)


def test_an_expression_can_mend_a_column(saved):
    path = saved(text(CLEAN.with_columns(pl.format("${}", "n").alias("n"))))
    dollars = pl.col("n").str.strip_prefix("$").cast(pl.Float64)
    assert_same_fit(iv.ols(path, "y", exog=[dollars]), iv.ols(CLEAN, "y ~ n"))


def test_a_file_that_changes_after_the_fit(saved, in_blocks, streamed):
    fit = iv.tsls(saved(text()), "y ~ [x ~ n + city]", vcov="robust")
    saved(text(CLEAN[1:]))
    with pytest.raises(iv.DataError, match="different rows"):
        fit.endogeneity()
