"""Writes and reads the file of a fit."""

import json
import os
import uuid
from dataclasses import replace
from pathlib import Path

import numpy as np

from ivframe.errors import ArgumentError, DataError
from ivframe.saving.codec import decoded, encoded
from ivframe.saving.record import Record

FORMAT, VERSION = "ivframe fit", 1
MAX_BYTES = 1_000_000_000


def write_record(record: Record, path: object) -> None:
    """The file appears whole or not at all, and replaces nothing but another fit."""
    # A query has values of the data in it, as its centres.
    scans = [replace(scan, sql=None) for scan in record.scans]
    document = {"format": FORMAT, "version": VERSION, "fit": encoded(replace(record, scans=scans))}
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
        record: Record = decoded(document["fit"], Record)
        _check(record)
    except OSError as error:
        raise DataError(f"{str(path)!r} could not be read: {error.strerror}.") from error
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError) as error:
        raise DataError(f"{str(path)!r} is cut short or damaged. Save the fit again.") from error
    return record


def _check(record: Record) -> None:
    """That the parts which must agree in size do."""
    if sum(map(bool, (record.linear, record.system, record.probit))) != 1:
        raise ValueError("no estimate")
    coefficients, equations = record.coefficients, record.equations
    count, rank = len(coefficients.names.positions), len(coefficients.core)
    starts = [0, *(equation.part.stop for equation in equations)]
    p = len(record.probit.endogenous) if record.probit else 0
    ancillary = p * (p + 3) // 2
    sizes = [
        (coefficients.values.shape, (count,)),
        (coefficients.root.shape, (count, rank)),
        (coefficients.core.shape, (rank, rank)),
        (coefficients.constraints.shape[1:], (count + 1,)),
        (starts, [*(equation.first for equation in equations), count - ancillary]),
        *((len(a.weights), len(e.regressors)) for e in equations for a in e.aliases),
        *((len(s), len(e.instruments)) for e in equations for s in e.first_stages.values()),
    ]
    for effect in record.setting.effects:
        sizes.append((effect.values.shape, (effect.levels.height,)))
        sizes.append((effect.components.shape[1:], (effect.levels.height,)))
    sizes.append((equations[0].has_effects, bool(record.setting.effects)))
    if record.linear:
        sizes.append((record.linear.moment_covariance.shape, (len(record.linear.instruments),) * 2))
    if record.system:
        sizes.append((record.system.sigma.shape, (len(equations),) * 2))
        sizes.append((list(record.system.equations), [equation.name for equation in equations]))
        sizes.append((record.system.true_errors.shape, (count,)))
    if probit := record.probit:
        shapes = [each.shape for each in (probit.psi, probit.root, probit.chain)]
        sizes.append((shapes, [(p,), (p, p), (ancillary, ancillary)]))
        sizes.append(([each.name for each in equations[len(equations) - p :]], probit.endogenous))
        sizes.append((probit.psi @ probit.psi < 1 and (np.diag(probit.root) > 0).all(), True))
    if not count or any(found != expected for found, expected in sizes):
        raise ValueError("sizes disagree")


def _check_size(file: Path, subject: str) -> None:
    if (size := file.stat().st_size) > MAX_BYTES:
        raise DataError(
            f"{subject} {size:,} bytes long, and the limit on a saved fit is {MAX_BYTES:,}. Keep "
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
