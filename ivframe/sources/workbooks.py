"""A sheet of an Excel workbook as a text table, so that it is understood as a CSV is."""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Generator, Iterator, Mapping
from datetime import date
from decimal import Decimal
from functools import reduce
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from zipfile import BadZipFile, ZipFile, is_zipfile

import polars as pl

from ivframe.errors import DataError, OptionError, listing, suggestion
from ivframe.sources.compression import open_content
from ivframe.sources.read_options import ReadOptions
from ivframe.sources.reading import files_extra
from ivframe.sources.text_tables import Remarks, TextFile, pieces_of

_ROWS_INSPECTED = 1_000
_ERROR_CELL = re.compile(
    rb'(?s)\br="([A-Z]+)(\d+)"[^<>]* t="e"[^<>]*(?<!/)>(?:(?!c>).)*?v>(#[^<]+)<'
)


def sheet_of(file: Path, name: str | None, options: ReadOptions, remarks: Remarks) -> TextFile:
    """The sheet that is named, or else the only one with a table of numbers."""
    calamine = files_extra("python_calamine", "An Excel workbook")
    if name is not None and options.sheet not in (None, name):
        raise OptionError(f"The path names the sheet {name!r}, and sheet= another. Give one.")
    name = options.sheet if name is None else name
    with open_content(file) as opened:
        content = io.BytesIO(opened.read())
    try:
        with calamine.CalamineWorkbook.from_filelike(content) as book:
            if name is None:
                sheets = [
                    sheet.name
                    for sheet in book.sheets_metadata
                    if sheet.typ == calamine.SheetTypeEnum.WorkSheet
                    and sheet.visible == calamine.SheetVisibleEnum.Visible
                ]
                name = _only_table(book, sheets, file, options, remarks)
            elif name not in book.sheet_names:
                offer = (
                    suggestion(name, book.sheet_names) or f" It has {listing(book.sheet_names)}."
                )
                raise DataError(f"{str(file)!r} has no sheet {name!r}.{offer}")
            text = _as_text(book.get_sheet_by_name(name), _error_cells(content, name))
    except (calamine.CalamineError, BadZipFile) as error:
        raise DataError(f"{str(file)!r} could not be read as a workbook: {error}.") from error

    def pieces() -> Generator[bytes, None, None]:
        yield from pieces_of(io.BytesIO(text))

    return TextFile(f"{file}#{name}", pieces, _with_points)


def _only_table(
    book: Any, sheets: list[str], file: Path, options: ReadOptions, remarks: Remarks
) -> str:
    if len(sheets) == 1:
        return sheets[0]
    tables = [name for name in sheets if _has_numbers(book.get_sheet_by_name(name))]
    if not sheets:
        raise DataError(f"{str(file)!r} shows no sheet. It has {listing(book.sheet_names)}.")
    if len(tables) != 1:
        raise DataError(
            f"{str(file)!r} has several sheets, {listing(tables or sheets)}. Name one, as in "
            f"{options.remedy(sheet=(tables or sheets)[0])}."
        )
    remarks.note("sheet", f"Read the sheet {tables[0]!r}, the only one with a table of numbers.")
    return tables[0]


def _has_numbers(sheet: Any) -> bool:
    rows = sheet.to_python(nrows=_ROWS_INSPECTED)
    return sum(map(_has_a_number, rows)) > 2


def _has_a_number(row: list[object]) -> bool:
    return any(type(cell) in (int, float) for cell in row)


def _error_cells(content: io.BytesIO, name: str) -> dict[int, dict[int, str]]:
    """Cells such as #DIV/0! by row and column. The reader gives them as empty, and names none."""
    if not is_zipfile(content):
        return {}
    with ZipFile(content) as archive:
        sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        ids = {
            v
            for sheet in sheets
            if sheet.get("name") == name
            for k, v in sheet.items()
            if k.endswith("}id")
        }
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") in ids)
        errors: dict[int, dict[int, str]] = defaultdict(dict)
        with archive.open(target[1:] if target.startswith("/") else f"xl/{target}") as xml:
            held = b""
            for piece in pieces_of(xml):
                whole, _, held = (held + piece).rpartition(b"row>")
                for cell in _ERROR_CELL.finditer(whole) if b'"e"' in whole else ():
                    column = reduce(lambda sum_, letter: 26 * sum_ + letter - 64, cell[1], 0)
                    errors[int(cell[2]) - 1][column - 1] = cell[3].decode()
    return errors


def _as_text(sheet: Any, errors: Mapping[int, Mapping[int, str]]) -> bytes:
    text = io.TextIOWrapper(io.BytesIO(), "utf-8", newline="")
    if sheet.start is not None:
        text.write("sep=\t\n")
        writer = csv.writer(text, delimiter="\t")
        for number, row in enumerate(_filled_rows(sheet)):
            for column, error in errors.get(number, {}).items():
                row[column - sheet.start[1]] = "" if error == "#N/A" else error
            writer.writerow(map(_cell, row))
    return text.detach().getvalue()


def _filled_rows(sheet: Any) -> Iterator[list[object]]:
    """A cell that is merged downwards holds for each row of numbers beside it."""
    bottoms: dict[int, dict[int, int]] = defaultdict(dict)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        bottoms[top][left - sheet.start[1]] = bottom
    merged: dict[int, tuple[object, int]] = {}
    for number, row in enumerate(sheet.iter_rows()):
        if merged and _has_a_number(row):
            for column, (value, bottom) in merged.items():
                row[column] = value if number <= bottom else row[column]
        yield row
        for column, bottom in bottoms.get(number, {}).items():
            if 0 <= column < len(row):
                merged[column] = (row[column], bottom)


def _cell(value: object) -> object:
    if isinstance(value, float):
        if value.is_integer():
            return int(value)
        # A number has no decimal mark of its own, and must not speak for the text cells near it.
        whole, _, fraction = format(Decimal(repr(value)), "f").partition(".")
        return f"{whole}{fraction}e-{len(fraction):04}" if fraction else whole
    return value.isoformat() if isinstance(value, date) else value


def _with_points(text: pl.Series) -> pl.Series:
    """Undoes `_cell` for the numbers among words, such as the code 1.1 beside 2a."""
    numbers = text.filter(text.str.contains(r"^-?[0-9]+e-0[0-9]{3}$")).unique()
    return text.replace(numbers, pl.Series([f"{Decimal(n):f}" for n in numbers], dtype=pl.String))
