"""Comments, units, codes and summaries around a table are left out, and data never is."""

import csv
import io

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from support.helpers import assert_same_fit

import ivframe as iv

_rng = np.random.default_rng(3)
Y, X = (75 + _rng.normal(size=36)).round(2), (50 + 9 * _rng.normal(size=36)).round(2)
FRAME = pl.DataFrame({"y": Y, "x": X})
LABELS = {
    "months": [f"{2001 + i // 12}-{i % 12 + 1:02}-01" for i in range(36)],
    "years": list(range(1980, 2016)),
    "names": [f"Firm {i}" for i in range(36)],
}
HEADER = ["id", "y", "x"]


def rows(labels="names"):
    return [list(row) for row in zip(LABELS[labels], Y.tolist(), X.tolist(), strict=True)]


def summary(label, statistic, digits=2):
    return [label, *(round(float(statistic(column)), digits) for column in (Y, X))]


@pytest.fixture(params=["csv", "xlsx"])
def written(request, tmp_path):
    def written(lines, name="a"):
        path = tmp_path / f"{name}.{request.param}"
        if request.param == "csv":
            csv.writer(text := io.StringIO()).writerows(lines)
            path.write_text(text.getvalue(), "utf-8", newline="")
            return path
        with xlsxwriter.Workbook(path) as book:
            sheet = book.add_worksheet()
            for number, line in enumerate(lines):
                sheet.write_row(number, 0, line)
        return path

    return written


def assert_whole_table(source, *said):
    fit = iv.ols(source, "y ~ x")
    assert_same_fit(fit, iv.ols(FRAME, "y ~ x"))
    assert all(words in " ".join(str(fit).split()) for words in said)


@pytest.mark.parametrize(
    ("labels", "under"),
    [
        *((labels, [["Transform:", 5, 2]]) for labels in LABELS),
        *((labels, [["", "%", "USD"]]) for labels in LABELS),
        ("months", [["factors", 0, 1], ["transform", 5, 2]]),
        ("months", [["date", "%", 1000]]),
        ("years", [["year", "2015=100", "1000 persons"]]),
        ("names", [["Name of the firm", "Output per head", "Capital"], ["", "(EUR)", "(EUR)"]]),
        ("names", [[], ["", "", "kg"]]),
        ("names", [[1, 2, 3]]),
        ("years", [["(1)", "(2)", "(3)"]]),
        ("names", [["# revised in May"]]),
    ],
)
def test_rows_under_the_header(written, labels, under):
    first = str(next(filter(None, under[-1])))
    assert_whole_table(written([HEADER, *under, *rows(labels)]), "under the header", first)


def test_a_row_that_only_its_colon_sets_apart_is_left_out_with_a_warning(written):
    with pytest.warns(iv.IvframeWarning, match="Left out 'Base:, 5, 2'.*take the colon off"):
        assert_whole_table(written([HEADER, ["Base:", 5, 2], *rows()]))


def test_only_one_of_several_files_has_a_row_of_codes(written):
    first = written([HEADER, *rows()[:20]], "1")
    second = written([HEADER, ["Transform:", 5, 2], *rows()[20:]], "2")
    for files in ([first, second], [second, first]):
        assert_whole_table(files, "Transform:")


@pytest.mark.parametrize(
    ("labels", "row"),
    [("months", ["", 5, 2]), ("months", ["weight", 0.5, 2.5]), ("names", ["tcode", 5, 2])],
)
def test_a_first_row_that_may_be_data_is_used_with_a_warning(written, labels, row):
    with pytest.warns(iv.IvframeWarning, match="under the header.*was used as data"):
        fit = iv.ols(written([HEADER, row, *rows(labels)]), "y ~ x")
    assert fit.glance()["nobs"][0] == 37


@pytest.mark.parametrize(
    ("labels", "row", "used"),
    [
        ("names", ["Unit", 5, 2], 37),
        ("names", ["", 5, 2], 37),
        ("names", ["#1", 5, 2], 37),
        ("names", ["Firm", 2019, 2020], 37),
        ("names", ["Firm", "..", "N/A"], 36),
        ("names", ["Firm", "", ""], 36),
        ("years", ["3MS", 5, 2], 37),
        ("years", [1, 2, 3], 37),
    ],
)
def test_an_odd_first_row_of_data_is_kept(written, labels, row, used):
    found = iv.ols(written([HEADER, row, *rows(labels)]), "y ~ x").glance()
    assert found.select("nobs", "n_dropped").row(0) == (used, 37 - used)


@pytest.mark.parametrize(
    "above",
    [
        [["# source", " the census", " revised"]],
        [["# exported", 2024, 5]],
        [["// one", "two", "three"], []],
        [["# limits", 1, 2, 3]] * 700,
    ],
)
def test_comments_above_the_header(written, above):
    assert_whole_table(written([*above, HEADER, *rows()]), "above the header", above[0][0])


def test_a_header_may_itself_begin_with_a_number_sign(written):
    assert_whole_table(written([["# made by hand"], ["#", "y", "x"], *rows("years")]))
    assert_whole_table(written([["#id", "y", "x"], ["", "%", "USD"], *rows("years")]))


@pytest.mark.parametrize(
    ("above", "under"),
    [
        ([], []),
        ([], [["name", "USD", "USD"]]),
        ([["# source", " the census", " revised"]], []),
        ([["Output", "by firm", "and year"], []], []),
        ([["Firm", "Output", "Output"]], []),
    ],
)
def test_a_header_of_years(written, above, under):
    path = written([*above, ["id", 2019, 2020], *under, *rows()])
    expected = iv.ols(FRAME.rename({"y": "2019", "x": "2020"}), "`2019` ~ `2020`")
    assert_same_fit(iv.ols(path, "`2019` ~ `2020`"), expected)


def test_a_header_of_years_above_flags_and_marks(saved):
    lines = [f"PC,G{i}\t{y} p\t{x if i else ':'} " for i, (y, x) in enumerate(FRAME.rows())]
    path = saved("\n".join(["unit,geo\t2020 \t2019 ", *lines]), "a.tsv")
    with pytest.warns(iv.IvframeWarning, match="without their flags"):
        fit = iv.ols(path, "`2020` ~ `2019`")
    assert_same_fit(fit, iv.ols(FRAME[1:], "y ~ x"), ignore=["n_dropped"], names=False)


DESCRIPTION = [
    summary("N", len),
    summary("Mean", np.mean, 1),
    summary("Std. dev.", lambda column: column.std(ddof=1)),
    summary("Min", np.min),
    summary("Median", np.median),
    summary("Max", np.max),
]


@pytest.mark.parametrize(
    ("labels", "below"),
    [
        ("names", DESCRIPTION),
        ("names", DESCRIPTION[::-1]),
        ("names", [[], ["Summary statistics"], *DESCRIPTION, [], ["Source: the census"]]),
        ("names", [summary("Average", np.mean, 0)]),
        ("names", [[], ["Total", 1, 2]]),
        ("years", [["Total", 1, 2]]),
        ("months", [["Average 2001-2003", 70.1, 40.2]]),
    ],
)
def test_summaries_below_the_table(written, labels, below):
    said = [repr(row[0]) for row in below if len(row) > 1]
    assert_whole_table(written([HEADER, *rows(labels), *below]), *said)


def test_last_rows_that_may_be_either(written):
    with pytest.warns(iv.IvframeWarning, match="Left out the row 'Max'.*holds the maximum"):
        assert_whole_table(written([HEADER, *rows(), summary("Max", np.max)]))
    with pytest.warns(iv.IvframeWarning, match="'OECD average'.*was used as data"):
        fit = iv.ols(written([HEADER, *rows(), ["OECD average", 70, 40]]), "y ~ x")
    assert fit.glance()["nobs"][0] == 37


@pytest.mark.parametrize("name", ["Max", "SD", "N"])
def test_a_name_that_is_also_a_statistic_is_data(written, name):
    lines = [HEADER, *rows()[:-1], [name, Y[-1], X[-1]]]
    assert_whole_table(written(lines))
    assert_whole_table(written([*lines, summary("Total", np.sum)]), "the row 'Total'")
