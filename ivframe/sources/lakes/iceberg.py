"""Iceberg tables, opened without their catalog."""

import re
from pathlib import Path

import polars as pl

from ivframe.sources.lakes.libraries import log_reader
from ivframe.sources.text_tables import Remarks

# A catalog writes 00012-<uuid>.metadata.json, and a table without one v12.metadata.json.
_METADATA = re.compile(r"v?([0-9]+)(-[-0-9a-f]+)?(\.gz)?\.metadata\.json(\.gz)?")


def is_metadata_file(file: Path) -> bool:
    return bool(_METADATA.fullmatch(file.name))


def metadata_files(folder: Path) -> dict[Path, int]:
    """Each with its version."""
    files = (folder / "metadata").glob("*.metadata.json*")
    return {file: int(found[1]) for file in files if (found := _METADATA.fullmatch(file.name))}


def scan_iceberg(path: Path, remarks: Remarks) -> pl.LazyFrame:
    """`path` is the table's folder, or one of its metadata files."""
    versions = metadata_files(path)
    metadata = max(versions, key=versions.__getitem__, default=path)
    with log_reader("pyiceberg.table", "Iceberg", path) as tables:
        frame = pl.scan_iceberg(tables.StaticTable.from_metadata(str(metadata.absolute())))
        frame.collect_schema()
    remarks.note("snapshot", f"The Iceberg table is read from {str(metadata)!r}.")
    return frame
