"""Lists the files that a path, a folder or a glob stands for."""

import glob
from pathlib import Path

from ivframe.errors import DataError, suggestion
from ivframe.sources.file_formats import has_data_suffix

_LOCK = "~$"  # begins the name of the file that Excel keeps beside an open workbook


def files_at(pattern: str) -> list[Path]:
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
    return not hidden and has_data_suffix(relative)
