"""The bundled data give the same fits, however a person or a spreadsheet has saved them."""

import bz2

import pytest
import xlsxwriter
from support.helpers import assert_same_fit

import ivframe as iv

FITS = {
    "griliches": lambda data: iv.gmm(data, "lw ~ s + expr + [iq ~ med + kww]", cluster="age"),
    "grunfeld": lambda data: iv.ols(data, "invest ~ lag(value) | firm", time="year", panel="firm"),
    "housing": lambda data: iv.tsls(data, "rent pcturban popgrow (hsngval = faminc i.region)"),
    "mroz": lambda data: iv.tsls(data, "hours ~ wage + faminc + [educ ~ motheduc]"),
}


def with_units_and_means(frame):
    means = [str(column.mean()) if column.dtype.is_numeric() else "" for column in frame]
    header, *rows = frame.write_csv(null_value="..").splitlines()
    lines = ["# exported, by hand", f"row,{header}", "," + ",".join(["(units)"] * frame.width)]
    lines += [f"{number},{row}" for number, row in enumerate(rows)]
    return "\n".join([*lines, ",".join(["Mean", *means]), "", "Source: the textbook"]).encode()


def as_workbook(frame, path):
    with xlsxwriter.Workbook(path) as book:
        book.add_worksheet("About").write(0, 0, "Read me")
        sheet = book.add_worksheet("Data")
        sheet.write("B1", "The textbook's data")
        frame.write_excel(book, sheet, position="B3")
        sheet.write(frame.height + 4, 1, "Source: the textbook")


TEXTS = {
    "Excel's CSV": lambda f: f.write_csv(line_terminator="\r\n", null_value="#N/A").encode(
        "utf-8-sig"
    ),
    "Excel's Unicode text": lambda f: f.write_csv(separator="\t").encode("utf-16"),
    "European": lambda f: f.write_csv(separator=";", decimal_comma=True, null_value=":").encode(),
    "R": lambda f: f.write_csv(quote_style="non_numeric", null_value="NA").encode(),
    "a database": lambda f: f[:, ::-1].write_csv(separator="|", null_value="NULL").encode(),
    "compressed": lambda f: bz2.compress(f.write_csv(quote_style="always").encode()),
    "a report": with_units_and_means,
}


@pytest.mark.parametrize("way", [*TEXTS, "a workbook"])
@pytest.mark.parametrize("name", FITS)
def test_the_same_fit(saved, tmp_path, name, way):
    frame = iv.datasets.load(name)
    if way in TEXTS:
        path = saved(TEXTS[way](frame))
    else:
        as_workbook(frame, path := tmp_path / "a.xlsx")
    assert_same_fit(FITS[name](path), FITS[name](frame))
