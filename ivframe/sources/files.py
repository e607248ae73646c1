"""Paths, folders and globs as one source."""

import glob
from collections.abc import Callable, Sequence
from pathlib import Path

import polars as pl

from ivframe.errors import DataError, listing, suggestion
from ivframe.sources.csv_files import scan_csv
from ivframe.sources.reading import reading
from ivframe.sources.source import PolarsSource

_FORMATS = {
    **dict.fromkeys((".parquet", ".pq", ".parq"), "Parquet"),
    **dict.fromkeys((".arrow", ".ipc", ".feather"), "Arrow IPC"),
    **dict.fromkeys((".csv", ".tsv", ".txt"), "CSV"),
}
_SIGNATURES = {b"PAR1": "Parquet", b"ARRO": "Arrow IPC"}


class _FileSource(PolarsSource):
    """polars remembers a file's layout, which is wrong once the file is rewritten."""

    def __init__(self, scan: Callable[[], pl.LazyFrame]) -> None:
        super().__init__(scan())
        self._scan = scan

    def reopened(self) -> PolarsSource:
        with reading():
            return _FileSource(self._scan)


def scan_files(patterns: Sequence[str]) -> PolarsSource:
    """The files are listed once, so every scan reads the same ones."""
    if not patterns:
        raise DataError("The list of paths is empty.")
    listed = [file for pattern in patterns for file in _files(pattern)]
    formats = {_format(file) for file in listed}
    if len(formats) > 1:
        raise DataError(f"The files are of several formats, {listing(sorted(formats))}. Give one.")
    # A later scan may run from another working directory.
    files = [file.absolute() for file in listed]
    if formats == {"CSV"}:
        return scan_csv(files)
    # One file named outright is just that file, whatever its folders are called.
    hive = listed != [Path(patterns[0]).expanduser()]
    if hive and "=" in str(Path.cwd()):  # which must not be read as a partition
        files = listed
    scan = pl.scan_parquet if formats == {"Parquet"} else pl.scan_ipc
    return _FileSource(lambda: scan(files, glob=False, hive_partitioning=hive))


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
        found = [file for file in matches if file.name != "_SUCCESS"]
    if files := sorted(file for file in found if file.is_file()):
        return files
    neighbours = [file.name for file in path.parent.glob("*") if _is_data(Path(file.name))]
    raise DataError(f"No data file is at {pattern!r}.{suggestion(path.name, neighbours)}")


def _is_data(relative: Path) -> bool:
    """Writers keep their bookkeeping in hidden files and in folders such as `_temporary`."""
    hidden = any(part.startswith((".", "_")) and "=" not in part for part in relative.parts)
    return not hidden and relative.suffix.lower() in _FORMATS


def _format(file: Path) -> str:
    suffix = Path(file.name.lower().removesuffix(".gz")).suffix
    if suffix in _FORMATS:
        return _FORMATS[suffix]
    with file.open("rb") as opened:
        signature = opened.read(4)
    if signature not in _SIGNATURES:
        raise DataError(
            f"{str(file)!r} is not a Parquet, CSV or Arrow IPC file. Read it into a polars or "
            "pandas frame and pass that."
        )
    return _SIGNATURES[signature]
