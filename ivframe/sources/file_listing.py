"""Lists the files that a path, a folder or a glob stands for."""

import glob
import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile
from pathlib import Path

from ivframe.errors import DataError, suggestion
from ivframe.sources.file_formats import has_data_suffix
from ivframe.sources.text_tables import Remarks

_LOCK = "~$"  # begins the name of the file that Excel keeps beside an open workbook
# Folders whose files are never rows of the table: unfinished writes, and logs.
_BOOKKEEPING = ("_temporary", "_delta_log", "_change_data", "_spark_metadata")


def files_at(pattern: str, remarks: Remarks) -> list[Path]:
    if "://" in pattern:
        raise DataError(
            f"{pattern!r} is not a local path. Open it with polars, as in pl.scan_parquet(url), "
            "and pass the LazyFrame."
        )
    path = Path(pattern).expanduser()
    if path.is_file():
        return [path]
    if pattern and path.is_dir():
        found = list(_data_files_in(path, remarks))
    else:
        found = _matches(path, remarks) if pattern else []
    if found:
        return sorted(found)
    neighbours = [file.name for file in path.parent.glob("*") if _is_data(file)]
    raise DataError(f"No data file is at {pattern!r}.{suggestion(path.name, neighbours)}")


def warn_of_hidden_files(listed: Sequence[Path], remarks: Remarks) -> None:
    """A list that a program made, as by `rglob`, may hold files that their folder would not."""
    folders = dict.fromkeys(file.absolute().parent for file in listed)
    if len(folders) < 2:
        return
    shared = len(shared_folder(folders).parts)
    for folder in folders:
        for above in (folder, *folder.parents)[: len(folder.parts) - shared]:
            is_among_data = _is_hidden(above.name) and above.parent in folders
            if above.name in _BOOKKEEPING or is_among_data:
                remarks.warn(
                    "hidden files",
                    f"The files in {str(above)!r} are counted, although such a folder usually "
                    "holds copies or unfinished writes. Take them off the list, or give the folder "
                    f"{str(above.parent)!r}, which leaves them out.",
                )


def shared_folder(folders: Iterable[Path]) -> Path:
    """The lowest folder that all are, or are in."""
    levels = zip(*(folder.parts for folder in folders), strict=False)
    return Path(*(names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels)))


def fixed_part(pattern: Path) -> Path:
    """The folders of a glob that come before its first wildcard."""
    return Path(*takewhile(lambda part: glob.escape(part) == part, pattern.parent.parts))


def _data_files_in(top: Path, remarks: Remarks) -> Iterator[Path]:
    try:
        entries = [entry for entry in os.scandir(top) if not _is_hidden(entry.name)]
    except PermissionError:
        remarks.warn("unlisted", f"The folder {str(top)!r} may not be read, and is left out.")
        return
    for entry in entries:
        path = top / entry.name
        if entry.is_dir(follow_symlinks=False):
            yield from _data_files_in(path, remarks)
        elif entry.is_dir():
            remarks.warn(
                "linked folder",
                f"{str(path)!r} is a link to a folder, and is left out. To count its files, give a "
                "list of paths with it.",
            )
        elif entry.is_file() and has_data_suffix(path):
            yield path


def _matches(pattern: Path, remarks: Remarks) -> list[Path]:
    """A wildcard does not reach into a hidden folder, unless nothing else matches."""
    spelled_out = [part for part in pattern.parts if _is_hidden(part)]
    visible, hidden = list[Path](), dict[Path, Path]()
    for file in map(Path, glob.glob(str(pattern), recursive=True)):  # noqa: PTH207
        is_marker = _is_hidden(file.name) and not has_data_suffix(file)
        if is_marker or file.name.startswith(_LOCK) or not file.is_file():
            continue
        for depth, name in enumerate(file.parts[:-1], 1):
            if _is_hidden(name) and not any(map(Path(name).match, spelled_out)):
                hidden[file] = Path(*file.parts[:depth])
                break
        else:
            visible.append(file)
    if not visible:
        return [file for file in hidden if not set(file.parts).intersection(_BOOKKEEPING)]
    for folder in sorted(set(hidden.values())):
        left_out = f"The files in {str(folder)!r} match {str(pattern)!r}, but are left out"
        if folder.name in _BOOKKEEPING:
            remarks.note("bookkeeping", f"{left_out}: they are a writer's own.")
        else:
            remarks.warn(
                "hidden folder",
                f"{left_out}, as the folder's name marks it as hidden. To count them, give a list "
                "of paths with that folder in it.",
            )
    return visible


def _is_hidden(name: str) -> bool:
    """Writers keep their bookkeeping in hidden files and in folders such as `_temporary`."""
    return name.startswith((".", "_", _LOCK)) and "=" not in name and name != ".."


def _is_data(file: Path) -> bool:
    return not _is_hidden(file.name) and has_data_suffix(file)
