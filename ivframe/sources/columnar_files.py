"""Parquet and Arrow IPC files, which polars scans by itself."""

from collections.abc import Callable, Sequence
from pathlib import Path

import polars as pl

from ivframe.sources.file_watch import FileWatch
from ivframe.sources.lakes import warn_of_lake_files
from ivframe.sources.reading import reading
from ivframe.sources.source import PolarsSource
from ivframe.sources.text_tables import Remarks
from ivframe.sources.workspace import Workspace


class _FileSource(PolarsSource):
    """polars remembers a file's layout, which is wrong once the file is rewritten."""

    def __init__(
        self, scan: Callable[[], pl.LazyFrame], files: Sequence[Path], remarks: Remarks
    ) -> None:
        watch = FileWatch(files)

        def attach(workspace: Workspace) -> None:
            watch.attach(workspace)
            remarks.tell(workspace.journal)

        super().__init__(scan(), attach)
        self._scan, self._files, self._remarks = scan, files, remarks

    def reopened(self) -> PolarsSource:
        with reading():
            return _FileSource(self._scan, self._files, self._remarks)


def scan_columnar(
    patterns: Sequence[str], listed: list[Path], file_format: str, remarks: Remarks
) -> PolarsSource:
    """The `listed` files, which are those that the `patterns` stand for."""
    files = [file.absolute() for file in listed]
    # One file named outright is just that file, whatever its folders are called.
    hive = listed != [Path(patterns[0]).expanduser()]
    if hive and "=" in str(Path.cwd()):  # which must not be read as a partition
        files = listed
    if hive and file_format == "Parquet":
        warn_of_lake_files([file.absolute() for file in listed], remarks)
    scan = pl.scan_parquet if file_format == "Parquet" else pl.scan_ipc
    return _FileSource(lambda: scan(files, glob=False, hive_partitioning=hive), files, remarks)
