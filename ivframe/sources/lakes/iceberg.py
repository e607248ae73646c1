"""Iceberg tables, opened without their catalog."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import polars as pl

from ivframe.errors import DataError
from ivframe.sources.lakes.libraries import log_reader
from ivframe.sources.text_tables import Remarks

# A catalog writes 00012-<uuid>.metadata.json, and a table without one v12.metadata.json.
_METADATA = re.compile(r"v?([0-9]+)(-[-0-9a-f]+)?(\.gz)?\.metadata\.json(\.gz)?")
_NAME_ANOTHER = "To read another, give its path as the source."


def is_metadata_file(file: Path) -> bool:
    return file.name.endswith(".metadata.json")


def metadata_files(folder: Path) -> dict[Path, int]:
    """Each with its version."""
    if not (folder / "metadata").is_dir():
        return {}
    files = sorted((folder / "metadata").glob("*.metadata.json*"))
    return {file: int(found[1]) for file in files if (found := _METADATA.fullmatch(file.name))}


def scan_iceberg(path: Path, remarks: Remarks) -> pl.LazyFrame:
    """`path` is the table's folder, or one of its metadata files."""
    with log_reader("pyiceberg.table", "Iceberg", path) as library:

        def load(file: Path) -> Any:
            return library.StaticTable.from_metadata(str(file.absolute()))

        table = load(_current(path, load, remarks) if path.is_dir() else path)
        _check_readable(table, path)
        frame = pl.scan_iceberg(table)
        frame.collect_schema()
    return frame


def _current(folder: Path, load: Callable[[Path], Any], remarks: Remarks) -> Path:
    """The metadata file that the version hint names, or else the newest."""
    versions = metadata_files(folder)
    highest = max(versions.values())
    last = [file for file, version in versions.items() if version == highest]
    lead = f"The Iceberg table {str(folder)!r} is read from"
    if hinted := _hinted(folder, versions):
        told = f"{lead} {hinted.name!r}, which its version hint names"
        if hinted in last:
            remarks.note("snapshot", f"{told}.")
        else:
            remarks.warn("snapshot", f"{told}, but {str(last[0])!r} is later. {_NAME_ANOTHER}")
        return hinted
    # Versions repeat after a failed commit, and start again if the table is dropped and made anew.
    repeat = len(set(versions.values())) < len(versions)
    newest = max(versions, key=lambda f: load(f).metadata.last_updated_ms) if repeat else last[0]
    told = f"{lead} its newest metadata file, {newest.name!r}"
    if rivals := [file for file in last if file != newest]:
        doubt = f"only its catalog knows whether {str(rivals[0])!r} is the current one"
        remarks.warn("snapshot", f"{told}, but {doubt}. {_NAME_ANOTHER}")
    else:
        remarks.note("snapshot", f"{told}.")
    return newest


def _hinted(folder: Path, versions: dict[Path, int]) -> Path | None:
    """A hint holds a version or a file's name."""
    file = folder / "metadata" / "version-hint.text"
    hint = file.read_text(encoding="utf-8").strip() if file.is_file() else ""
    named = [
        each
        for each, version in versions.items()
        if hint in (str(version), each.name, each.name.removesuffix(".metadata.json"))
    ]
    return named[0] if len(named) == 1 else None


def _check_readable(table: Any, path: Path) -> None:
    if (snapshot := table.current_snapshot()) is None:
        return
    # The log has whole paths. It is never followed from a local folder to another machine.
    if not Path(re.sub(r"^file:(//)?(/(?=[A-Za-z]:))?", "", snapshot.manifest_list)).is_file():
        raise DataError(
            f"The Iceberg table {str(path)!r} was written at {table.location()!r}, and its log "
            "names files there that are not on this machine. Move or link the table back to that "
            "place, or load it from its catalog and pass pl.scan_iceberg(table)."
        )
    if int((snapshot.summary or {}).get("total-equality-deletes") or 0):
        raise DataError(
            f"The Iceberg table {str(path)!r} has equality deletes, which pyiceberg cannot apply. "
            "Compact the table, or pass it as a Spark frame."
        )
