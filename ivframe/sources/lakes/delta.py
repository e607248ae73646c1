"""Delta tables."""

from pathlib import Path

import polars as pl

from ivframe.sources.lakes.libraries import log_reader
from ivframe.sources.text_tables import Remarks


def scan_delta(folder: Path, remarks: Remarks) -> pl.LazyFrame:
    with log_reader("deltalake", "Delta", folder) as deltalake:
        table = deltalake.DeltaTable(folder.absolute())
        frame = pl.scan_delta(table)
        frame.collect_schema()  # which refuses a table that needs a later reader
    remarks.note("snapshot", f"The Delta table {str(folder)!r} is at version {table.version()}.")
    return frame
