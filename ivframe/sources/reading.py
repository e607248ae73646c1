"""Keeps the readers' own errors from reaching the user."""

import importlib
import lzma
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import polars as pl

from ivframe.errors import DataError, MissingExtraError

_FULL_DISK = re.compile(
    "No space left on device|Disk quota exceeded|File too large|not enough space on the disk"
    "|max_temp_directory_size"
)
_NO_ROOM = (
    "There is no room for temporary files. Free some space, or choose another folder with "
    "iv.resources(spill_folder=...), or for a DuckDB relation with its temp_directory."
)
_NO_MEMORY = (
    "DuckDB ran out of memory. Allow more with iv.resources(memory=...), or for a DuckDB "
    "relation with its memory_limit, or use fewer threads."
)


@contextmanager
def reading() -> Iterator[None]:
    """Turn a failure of polars, DuckDB, Arrow or the file system into a `DataError`."""
    try:
        yield
    except BaseException as error:
        if not isinstance(error, _reader_errors()):
            raise
        # What follows the first paragraph is the reader's query plan or its own advice.
        cause = str(error).strip().split("\n\n")[0]
        if _FULL_DISK.search(str(error)):
            raise DataError(f"{_NO_ROOM} The cause: {cause}") from error
        if cause.startswith("Out of Memory Error"):
            raise DataError(f"{_NO_MEMORY} The cause: {cause}") from error
        raise DataError(f"The data could not be read: {cause}") from error


def files_extra(module: str, needed_by: str) -> Any:
    """A reader that only the `files` extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{needed_by} needs the files extra: pip install 'ivframe[files]'."
        ) from error


def _reader_errors() -> tuple[type[BaseException], ...]:
    optional = (("duckdb", "Error"), ("pyarrow", "ArrowException"))
    # Another thread may be halfway through importing one.
    loaded = [getattr(sys.modules.get(name), error, OSError) for name, error in optional]
    of_files = (OSError, EOFError, zlib.error, lzma.LZMAError)
    return (pl.exceptions.PolarsError, pl.exceptions.PanicException, *of_files, *loaded)
