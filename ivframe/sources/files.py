"""Paths, folders and globs as one source."""

import re
from pathlib import Path

from ivframe.errors import DataError, OptionError, listing
from ivframe.sources.columnar_files import scan_columnar
from ivframe.sources.file_formats import format_of
from ivframe.sources.file_listing import files_at, warn_of_hidden_files
from ivframe.sources.lakes import lake_table
from ivframe.sources.read_options import ReadOptions
from ivframe.sources.read_source import ReadSource
from ivframe.sources.source import PolarsSource
from ivframe.sources.stata_files import StataReader
from ivframe.sources.text_tables import Remarks, TextReader, csv_files
from ivframe.sources.workbooks import sheet_of

_WITH_SHEET = re.compile(r"(?i)(.*\.xls[xm]?)#([^/\\]+)")

_TEXT_FORMATS = ("CSV", "Excel")
_FORMATS_BY_OPTION = {
    "missing": (*_TEXT_FORMATS, "Stata"),
    "day_first": _TEXT_FORMATS,
    "sheet": ("Excel",),
    "header_row": _TEXT_FORMATS,
}


def scan_files(options: ReadOptions) -> PolarsSource:
    """The files are listed once, so every scan reads the same ones."""
    if not (patterns := options.paths):
        raise DataError("The list of paths is empty.")
    if (table := lake_table(patterns)) is not None:
        _check_options(options, "Parquet")
        return table
    remarks = Remarks()
    sheets = [(f, sheet) for path, sheet in map(_split, patterns) for f in files_at(path, remarks)]
    listed = [file for file, _ in sheets]
    warn_of_hidden_files(listed, remarks)
    formats = {format_of(file) for file in listed}
    if len(formats) > 1:
        raise DataError(f"The files are of several formats, {listing(sorted(formats))}. Give one.")
    (file_format,) = formats
    _check_options(options, file_format)
    # A later scan may run from another working directory.
    files = [file.absolute() for file in listed]
    if file_format == "CSV":
        return ReadSource(TextReader(csv_files(listed, remarks), options, remarks), files)
    if file_format == "Excel":
        tables = [sheet_of(file, sheet, options, remarks) for file, sheet in sheets]
        return ReadSource(TextReader(tables, options, remarks))
    if file_format == "Stata":
        return ReadSource(StataReader(files, options, remarks), files)
    return scan_columnar(patterns, listed, file_format, remarks)


def _check_options(options: ReadOptions, file_format: str) -> None:
    for name in options.given:
        if file_format not in _FORMATS_BY_OPTION[name]:
            raise OptionError(
                f"{name}= is for {' and '.join(_FORMATS_BY_OPTION[name])} files, and these are "
                f"{file_format} files. Leave it out."
            )


def _split(pattern: str) -> tuple[str, str | None]:
    """The path, and the sheet that `book.xlsx#sheet` names."""
    parts = _WITH_SHEET.fullmatch(pattern)
    return (parts[1], parts[2]) if parts and not Path(pattern).exists() else (pattern, None)
