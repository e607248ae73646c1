"""Writes and reads the file of a fit."""

import json
import os
import uuid
from pathlib import Path

from ivframe import tuning
from ivframe.errors import ArgumentError, DataError
from ivframe.saving.codec import MALFORMED, decoded, encoded
from ivframe.saving.consistency import is_consistent
from ivframe.saving.format_1 import as_loaded, as_saved
from ivframe.saving.record import Record

FORMAT, VERSION = "ivframe fit", 1


def write_record(record: Record, path: object) -> None:
    """The file appears whole or not at all, and replaces nothing but another fit."""
    document = {"format": FORMAT, "version": VERSION, "fit": encoded(as_saved(record))}
    target = _path(path).resolve()
    partial = target.parent / f".ivframe-{uuid.uuid4().hex}.partial"
    try:
        if target.exists() and target.stat().st_size and not _looks_like_a_fit(target):
            raise DataError(
                f"{str(path)!r} is not a saved fit, so it was not replaced. Give another."
            )
        try:
            with partial.open("x", encoding="utf-8") as file:
                json.dump(document, file, separators=(",", ":"))
                file.flush()
                os.fsync(file.fileno())
            _check_size(partial, "This fit's file would be")
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(
            f"The fit could not be saved to {str(path)!r}: {error.strerror}."
        ) from error


def read_record(path: object) -> Record:
    file = _path(path)
    try:
        if not _looks_like_a_fit(file):
            raise DataError(f"{str(path)!r} is not a fit that fit.save wrote.")
        _check_size(file, f"{str(path)!r} is")
        document = json.loads(file.read_bytes())
        if document["version"] > VERSION:
            raise DataError(
                f"{str(path)!r} is in format {document['version']}, and this ivframe reads up to "
                f"{VERSION}. Upgrade ivframe."
            )
        record = as_loaded(decoded(document["fit"], Record))
        if not is_consistent(record):
            raise ValueError("its parts disagree")
    except OSError as error:
        raise DataError(f"{str(path)!r} could not be read: {error.strerror}.") from error
    except MALFORMED as error:
        raise DataError(f"{str(path)!r} is cut short or damaged. Save the fit again.") from error
    return record


def _check_size(file: Path, subject: str) -> None:
    size, most = file.stat().st_size, tuning.MOST_SAVED_BYTES
    if size > most:
        raise DataError(
            f"{subject} {size:,} bytes long, and the limit on a saved fit is {most:,}. Keep "
            "the tables of so large a fit, such as tidy() and fixed_effects(), as Parquet."
        )


def _looks_like_a_fit(file: Path) -> bool:
    with file.open("rb") as opened:
        start = b"".join(opened.read(200).split())
    return start.startswith(b'{"format":"ivframefit"')


def _path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path):
        raise ArgumentError(f"The path of a file is needed, not {path!r}.")
    return Path(os.fsdecode(path)).expanduser()
