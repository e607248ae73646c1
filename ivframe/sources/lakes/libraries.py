"""The libraries that read the logs of tables, which are extras."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from ivframe.errors import DataError, IvframeError, MissingExtraError


@contextmanager
def log_reader(module: str, kind: str, table: Path) -> Iterator[Any]:
    """The module. Its errors share no base class, so any within the block becomes a `DataError`."""
    try:
        library = importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"The {kind} table {str(table)!r} must be read through its log, which needs the "
            f"{kind.lower()} extra: pip install 'ivframe[{kind.lower()}]'."
        ) from error
    try:
        yield library
    except IvframeError:
        raise
    except (Exception, pl.exceptions.PanicException) as error:
        cause = str(error).strip().split("\n\n")[0]
        raise DataError(f"The {kind} table {str(table)!r} could not be read: {cause}") from error
