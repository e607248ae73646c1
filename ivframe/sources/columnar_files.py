"""Parquet and Arrow IPC files, which polars scans by itself."""

from collections.abc import Callable, Sequence
from pathlib import Path

import polars as pl

from ivframe.sources.file_watch import FileWatch
from ivframe.sources.reading import reading
from ivframe.sources.source import PolarsSource


class _FileSource(PolarsSource):
    """polars remembers a file's layout, which is wrong once the file is rewritten."""

    def __init__(self, scan: Callable[[], pl.LazyFrame], files: Sequence[Path]) -> None:
        super().__init__(scan(), FileWatch(files).attach)
        self._scan, self._files = scan, files

    def reopened(self) -> PolarsSource:
        with reading():
            return _FileSource(self._scan, self._files)


def scan_columnar(patterns: Sequence[str], listed: list[Path], file_format: str) -> PolarsSource:
    """The `listed` files, which are those that the `patterns` stand for."""
    files = [file.absolute() for file in listed]
    # One file named outright is just that file, whatever its folders are called.
    hive = listed != [Path(patterns[0]).expanduser()]
    if hive and "=" in str(Path.cwd()):  # which must not be read as a partition
        files = listed
    scan = pl.scan_parquet if file_format == "Parquet" else pl.scan_ipc
    return _FileSource(lambda: scan(files, glob=False, hive_partitioning=hive), files)
