"""Recognises the folder of a Delta, Iceberg or Hudi table."""

from collections.abc import Callable, Sequence
from pathlib import Path

import polars as pl

from ivframe.errors import DataError
from ivframe.sources.lakes.delta import scan_delta
from ivframe.sources.lakes.iceberg import is_metadata_file, metadata_files, scan_iceberg
from ivframe.sources.source import PolarsSource
from ivframe.sources.text_tables import Remarks

_SCANS: dict[str, Callable[[Path, Remarks], pl.LazyFrame]] = {
    "Delta": scan_delta,
    "Iceberg": scan_iceberg,
}


def lake_table(patterns: Sequence[str]) -> PolarsSource | None:
    """The table as it is now, if the paths name one. Every later scan reads that snapshot."""
    paths = [Path(pattern).expanduser() for pattern in patterns if pattern]
    tables = {path: kind for path in paths if (kind := _kind_of(path))}
    if not tables:
        return None
    path, kind = next(iter(tables.items()))
    if kind not in _SCANS:
        raise DataError(
            f"{str(path)!r} holds {_named(kind)}, whose log ivframe cannot read. {_way_out(path)}"
        )
    if len(paths) > 1:
        raise DataError(
            f"{str(path)!r} holds {_named(kind)}, which cannot be one of several paths. Give it "
            f"alone, or pass a pl.concat of pl.scan_{kind.lower()} and the other scans."
        )
    remarks = Remarks()
    frame = _SCANS[kind](path, remarks)
    return PolarsSource(frame, lambda workspace: remarks.tell(workspace.journal))


def warn_of_lake_files(files: Sequence[Path], remarks: Remarks) -> None:
    """Parquet files that were found in a table's folder may hold rows that it has dropped."""
    seen = set[Path]()
    for folder in dict.fromkeys(file.parent for file in files):
        while folder not in seen:
            seen.add(folder)
            if kind := _kind_of(folder):
                remarks.warn(
                    "lake",
                    f"Files of the {kind} table {str(folder)!r} are read without its log, so rows "
                    f"that were deleted or overwritten are counted too. {_way_out(folder)}",
                )
                return
            folder = folder.parent


def _kind_of(path: Path) -> str | None:
    if not path.is_dir():
        return "Iceberg" if is_metadata_file(path) and path.is_file() else None
    if (path / "_delta_log").is_dir():
        return "Delta"
    if (path / ".hoodie").is_dir():
        return "Hudi"
    return "Iceberg" if metadata_files(path) else None


def _named(kind: str) -> str:
    return f"{'an' if kind == 'Iceberg' else 'a'} {kind} table"


def _way_out(folder: Path) -> str:
    if _kind_of(folder) in _SCANS:
        return f"Give {str(folder)!r} itself as the source, and choose rows with where=."
    return "Read it with Spark or with the format's own library, and pass the frame."
