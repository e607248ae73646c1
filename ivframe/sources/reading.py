"""Keeps the readers' own errors from reaching the user."""

import importlib
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import polars as pl

from ivframe.errors import DataError, MissingExtraError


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
    loaded = [getattr(sys.modules[name], error) for name, error in optional if name in sys.modules]
    of_files = (OSError, EOFError, zlib.error)
    return (pl.exceptions.PolarsError, pl.exceptions.PanicException, *of_files, *loaded)
