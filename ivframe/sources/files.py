"""Paths, folders and globs as one source."""

import glob
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import polars as pl

from ivframe.errors import DataError, listing, suggestion
from ivframe.sources.file_watch import FileWatch
from ivframe.sources.read_source import ReadSource
from ivframe.sources.reading import reading
from ivframe.sources.source import PolarsSource
from ivframe.sources.stata_files import StataReader
from ivframe.sources.text_tables import Remarks, TextReader, csv_files
from ivframe.sources.workbooks import sheet_of

_FORMATS = {
    **dict.fromkeys((".parquet", ".pq", ".parq"), "Parquet"),
    **dict.fromkeys((".arrow", ".ipc", ".feather"), "Arrow IPC"),
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt"), "CSV"),
    **dict.fromkeys((".xlsx", ".xlsm"), "Excel"),
    ".dta": "Stata",
}
_LOCK = "~$"  # begins the name of the file that Excel keeps beside an open workbook
_SIGNATURES = {b"PAR1": "Parquet", b"ARRO": "Arrow IPC", b"<sta": "Stata"}
_WITH_SHEET = re.compile(r"(?i)(.*\.xls[xm])#([^/\\]+)")


class _FileSource(PolarsSource):
    """polars remembers a file's layout, which is wrong once the file is rewritten."""

    def __init__(self, scan: Callable[[], pl.LazyFrame], files: Sequence[Path]) -> None:
        super().__init__(scan(), FileWatch(files).attach)
        self._scan, self._files = scan, files

    def reopened(self) -> PolarsSource:
        with reading():
            return _FileSource(self._scan, self._files)


def scan_files(patterns: Sequence[str]) -> PolarsSource:
    """The files are listed once, so every scan reads the same ones."""
    if not patterns:
        raise DataError("The list of paths is empty.")
    sheets = [(file, sheet) for path, sheet in map(_split, patterns) for file in _files(path)]
    listed = [file for file, _ in sheets]
    formats = {_format(file) for file in listed}
    if len(formats) > 1:
        raise DataError(f"The files are of several formats, {listing(sorted(formats))}. Give one.")
    # A later scan may run from another working directory.
    files = [file.absolute() for file in listed]
    remarks = Remarks()
    if formats == {"CSV"}:
        return ReadSource(TextReader(csv_files(listed, remarks), remarks), files)
    if formats == {"Excel"}:
        return ReadSource(TextReader([sheet_of(*each, remarks) for each in sheets], remarks))
    if formats == {"Stata"}:
        return ReadSource(StataReader(files), files)
    # One file named outright is just that file, whatever its folders are called.
    hive = listed != [Path(patterns[0]).expanduser()]
    if hive and "=" in str(Path.cwd()):  # which must not be read as a partition
        files = listed
    scan = pl.scan_parquet if formats == {"Parquet"} else pl.scan_ipc
    return _FileSource(lambda: scan(files, glob=False, hive_partitioning=hive), files)


def _split(pattern: str) -> tuple[str, str | None]:
    """The path, and the sheet that `book.xlsx#sheet` names."""
    parts = _WITH_SHEET.fullmatch(pattern)
    return (parts[1], parts[2]) if parts and not Path(pattern).exists() else (pattern, None)


def _files(pattern: str) -> list[Path]:
    if "://" in pattern:
        raise DataError(
            f"{pattern!r} is not a local path. Open it with polars, as in pl.scan_parquet(url), "
            "and pass the LazyFrame."
        )
    path = Path(pattern).expanduser()
    if path.is_file():
        return [path]
    if pattern and path.is_dir():
        found = [file for file in path.rglob("*") if _is_data(file.relative_to(path))]
    else:
        matches = map(Path, glob.glob(str(path), recursive=True) if pattern else [])  # noqa: PTH207
        found = [file for file in matches if not file.name.startswith(("_SUCCESS", _LOCK))]
    if files := sorted(file for file in found if file.is_file()):
        return files
    neighbours = [file.name for file in path.parent.glob("*") if _is_data(Path(file.name))]
    raise DataError(f"No data file is at {pattern!r}.{suggestion(path.name, neighbours)}")


def _is_data(relative: Path) -> bool:
    """Writers keep their bookkeeping in hidden files and in folders such as `_temporary`."""
    hidden = any(part.startswith((".", "_", _LOCK)) and "=" not in part for part in relative.parts)
    return not hidden and _suffix(relative) in _FORMATS


def _suffix(file: Path) -> str:
    return Path(file.name.lower().removesuffix(".gz")).suffix


def _format(file: Path) -> str:
    if _suffix(file) in _FORMATS:
        return _FORMATS[_suffix(file)]
    with file.open("rb") as opened:
        signature, _, mark = opened.read(4), opened.read(4), opened.read(4)
    if mark == b"DUCK":
        raise DataError(
            f"{str(file)!r} is a DuckDB database. Pass a relation, such as con.table('t'), or on "
            "the command line give a table as the source and the file as --database."
        )
    if signature not in _SIGNATURES:
        raise DataError(
            f"{str(file)!r} is not a Parquet, CSV, Arrow IPC, .dta or .xlsx file. Read it into a "
            "polars or pandas frame and pass that."
        )
    return _SIGNATURES[signature]
