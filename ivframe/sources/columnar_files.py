"""Parquet and Arrow IPC files, which polars scans by itself."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from ivframe.sources.columnar.partitions import root_of
from ivframe.sources.columnar.table import ColumnarTable
from ivframe.sources.columnar.uneven_files import UnevenFiles
from ivframe.sources.file_watch import FileWatch
from ivframe.sources.lakes import warn_of_lake_files
from ivframe.sources.reading import reading
from ivframe.sources.source import PolarsSource
from ivframe.sources.text_tables import Remarks
from ivframe.sources.workspace import Workspace


class _FileSource(PolarsSource):
    """A source of Parquet or IPC files, which can be opened afresh.

    polars remembers a file's layout, which is wrong once the file is rewritten.
    """

    def __init__(self, open_table: Callable[[], ColumnarTable], remarks: Remarks) -> None:
        self._open_table, self._remarks = open_table, remarks
        table = open_table()
        watch, uneven, plain = FileWatch(table.files), UnevenFiles(table), table.plain_scan()

        def attach(workspace: Workspace) -> None:
            watch.attach(workspace)
            uneven.attach(workspace)
            remarks.tell(workspace.journal)

        super().__init__(uneven.frame() if plain is None else plain, attach, table.strays)

    def reopened(self) -> PolarsSource:
        with reading():
            return _FileSource(self._open_table, self._remarks)


def scan_columnar(
    patterns: Sequence[str], listed: list[Path], file_format: str, remarks: Remarks
) -> PolarsSource:
    """The `listed` files, which are those that the `patterns` stand for."""
    files = [file.absolute() for file in listed]
    # One file named outright is just that file, wherever it is.
    if file_format == "Parquet" and listed != [Path(patterns[0]).expanduser()]:
        warn_of_lake_files(files, remarks)
    root, is_list = root_of(patterns), len(patterns) > 1
    return _FileSource(partial(ColumnarTable, files, file_format, root, is_list), remarks)
