"""Paths, folders and globs as one source."""

import re
from collections.abc import Sequence
from pathlib import Path

from ivframe.errors import DataError, listing
from ivframe.sources.columnar_files import scan_columnar
from ivframe.sources.file_formats import format_of
from ivframe.sources.file_listing import files_at, warn_of_hidden_files
from ivframe.sources.lakes import lake_table
from ivframe.sources.read_source import ReadSource
from ivframe.sources.source import PolarsSource
from ivframe.sources.stata_files import StataReader
from ivframe.sources.text_tables import Remarks, TextReader, csv_files
from ivframe.sources.workbooks import sheet_of

_WITH_SHEET = re.compile(r"(?i)(.*\.xls[xm])#([^/\\]+)")


def scan_files(patterns: Sequence[str]) -> PolarsSource:
    """The files are listed once, so every scan reads the same ones."""
    if not patterns:
        raise DataError("The list of paths is empty.")
    if (table := lake_table(patterns)) is not None:
        return table
    remarks = Remarks()
    sheets = [(f, sheet) for path, sheet in map(_split, patterns) for f in files_at(path, remarks)]
    listed = [file for file, _ in sheets]
    warn_of_hidden_files(listed, remarks)
    formats = {format_of(file) for file in listed}
    if len(formats) > 1:
        raise DataError(f"The files are of several formats, {listing(sorted(formats))}. Give one.")
    # A later scan may run from another working directory.
    files = [file.absolute() for file in listed]
    if formats == {"CSV"}:
        return ReadSource(TextReader(csv_files(listed, remarks), remarks), files)
    if formats == {"Excel"}:
        return ReadSource(TextReader([sheet_of(*each, remarks) for each in sheets], remarks))
    if formats == {"Stata"}:
        return ReadSource(StataReader(files), files)
    return scan_columnar(patterns, listed, formats.pop(), remarks)


def _split(pattern: str) -> tuple[str, str | None]:
    """The path, and the sheet that `book.xlsx#sheet` names."""
    parts = _WITH_SHEET.fullmatch(pattern)
    return (parts[1], parts[2]) if parts and not Path(pattern).exists() else (pattern, None)
