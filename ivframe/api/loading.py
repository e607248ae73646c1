"""Opens a saved fit, and joins it to its source again."""

import math
import os
import re
from pathlib import Path

from ivframe.catalogue import estimator_named
from ivframe.errors import DataError
from ivframe.formula import LEAST_INEXACT, has_two_parts
from ivframe.journal import Journal
from ivframe.results import LinearFit, ProbitFit, SystemFit
from ivframe.saving import Record, read_record


def load(path: str | os.PathLike[str], source: object = None) -> LinearFit | SystemFit | ProbitFit:
    """Open a fit that `fit.save` wrote. No code in the file is run.

    Without `source` the fit keeps its tables, hypothesis tests, contrasts, predictions on new data
    and GMM's `overid`. With it, the model is fitted again, must come out the same, and can do all
    that it could. If it differs because this release reads the model or the data otherwise than the
    one that saved it, there is a warning, and the fit is as it would be without `source`.
    """
    record = read_record(path)
    fit = (LinearFit if record.linear else SystemFit if record.system else ProbitFit)(record, None)
    if source is None:
        return fit
    if record.call is None or (estimator := estimator_named(record.call.estimator)) is None:
        raise DataError(
            "This fit cannot be joined to a source: a file cannot hold the polars expressions or "
            "other objects in its options. Fit the model again."
        )
    model, arguments = record.call.model, record.call.arguments()
    if record.equations[0].has_effects and not arguments.get("absorb") and has_two_parts(model):
        # The bar was read as absorbed effects, and that reading stays.
        model, _, arguments["absorb"] = (part.strip() for part in model.rpartition("|"))
    again = estimator(source, model, **arguments)
    now, saved = again.glance(), fit.glance()
    has_same_rows = now["nobs"].equals(saved["nobs"])
    if not fit.coef:  # effects alone have no coefficient to compare
        has_same_rows &= math.isclose(now["rss"][0], saved["rss"][0], rel_tol=1e-6)
    if has_same_rows and again._repeats(record.coefficients):
        fit._live = again._live
        return fit
    if not _may_be_read_otherwise(record, again._record, source):
        raise DataError("source= gives other estimates than the saved fit's, so it is other data.")
    journal = Journal()
    journal.warn(
        "source= gives other estimates than the saved fit's. Either it is other data, or the "
        "release that saved the fit read the model or the data otherwise. The fit keeps its saved "
        "numbers, and is not joined to the source. Fit the model again for today's reading."
    )
    journal.raise_warnings()
    return fit


def _may_be_read_otherwise(saved: Record, again: Record, source: object) -> bool:
    """Whether the call has one of the things that release 1.0.0 misread."""
    call = repr(saved.call)
    names = [each.coefficients.names.all for each in (saved, again)]
    has_other_base = names[0] != names[1] and re.search(r"base\s*=|\bi?b\d+\.", call)
    has_long_number = any(int(digits) >= LEAST_INEXACT for digits in re.findall(r"\d{16,40}", call))
    has_new_remark = not {*again.heading.notes} <= {*saved.heading.notes}
    paths = source if isinstance(source, list | tuple) else [source]
    are_files = all(isinstance(path, str | os.PathLike) for path in paths)
    is_one_file = are_files and len(paths) == 1 and Path(str(paths[0])).expanduser().is_file()
    # A reader remarks on the lines that it leaves out, but not on a folder's stale files.
    is_other_table = are_files and (has_new_remark or not is_one_file)
    return bool(has_other_base or has_long_number or is_other_table)
