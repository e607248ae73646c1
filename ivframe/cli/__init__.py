"""`ivframe ESTIMATOR SOURCE MODEL [options]`."""

import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from ivframe.cli.flags import ESTIMATORS, SERIAL, make_parser
from ivframe.covariance import Cluster, Survey
from ivframe.errors import IvframeError, IvframeWarning, OptionError
from ivframe.report.export import as_csv, as_json
from ivframe.report.frames import check_level
from ivframe.sources import relation_in
from ivframe.sources.macros import macros_text

_MISTAKE, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", IvframeWarning)
            warnings.showwarning = _show_warning
            options = vars(make_parser().parse_args(arguments))
            if options["estimator"] == "sql":
                output = macros_text().removesuffix("\n")
            else:
                with _opened_source(options) as source:
                    output = _run(source, options)
        encoding = sys.stdout.encoding or "utf-8"
        print(output.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except IvframeError as error:
        print(f"ivframe: error: {error}", file=sys.stderr)
        return _MISTAKE
    except KeyboardInterrupt:
        print("ivframe: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # Or Python would fail again as it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    return 0


def _opened_source(options: dict[str, Any]) -> AbstractContextManager[object]:
    source, database = options.pop("source"), options.pop("database", None)
    if database is None:
        return nullcontext(source)
    if len(source) > 1:
        raise OptionError("With --database, SOURCE is one table or one SELECT. Put it in quotes.")
    if "save" in options and _is_same_file(options["save"], database):
        raise OptionError("--save names the database, and would overwrite it. Give another file.")
    return relation_in(database, source[0])


def _is_same_file(first: str, second: str) -> bool:
    try:
        return Path(first).expanduser().samefile(Path(second).expanduser())
    except OSError:
        return False


def _run(source: object, options: dict[str, Any]) -> str:
    estimator, _ = ESTIMATORS[options.pop("estimator")]
    model = options.pop("model")
    output_format, level = options.pop("format", "table"), options.pop("level", 0.95)
    check_level(level)
    _gather_covariances(options)
    with_diagnostics = options.pop("diagnostics", False)
    if with_diagnostics and output_format == "csv":
        raise OptionError("A CSV holds one table. With --diagnostics, use --format table or json.")
    path = options.pop("save", None)
    if "by" in options and (with_diagnostics or path is not None):
        raise OptionError("--diagnostics and --save take one fit. For one group, use --where.")
    fit = estimator(source, model, **options)
    if path is not None:
        fit.save(path)
    diagnostics = fit.diagnostics() if with_diagnostics else None
    if output_format == "csv":
        return as_csv(fit.tidy(level)).removesuffix("\n")
    if output_format == "json":
        tests = diagnostics.tidy() if diagnostics else None
        return as_json(
            fit.tidy(level), fit.glance(), None if "by" in options else fit.omitted, tests
        )
    return fit.summary(level) + (f"\n\n{diagnostics}" if diagnostics else "")


def _gather_covariances(options: dict[str, Any]) -> None:
    """Fold the flags that describe a covariance into the values of --vcov and --wmatrix."""
    kinds = {name: options[name] for name in ("vcov", "wmatrix") if name in options}
    serial = {name: options.pop(name) for name in ("lags", "kernel") if name in options}
    if serial and not set(kinds.values()) & set(SERIAL):
        raise OptionError("--lags and --kernel go with --vcov hac or --vcov driscoll-kraay.")
    design = {name: options.pop(name) for name in ("psu", "strata", "fpc") if name in options}
    if design and "survey" not in kinds.values():
        raise OptionError("--psu, --strata and --fpc go with --vcov survey.")
    columns = options.pop("cluster", None) if "cluster" in kinds.values() else None
    for name, kind in kinds.items():
        if kind == "cluster":
            if columns is None:
                raise OptionError(f"--{name} cluster needs --cluster COLUMN.")
            options[name] = Cluster(*columns)
        elif kind == "survey":
            options[name] = Survey(**design)
        elif kind in SERIAL:
            if "lags" not in serial:
                raise OptionError(f"--{name} {kind} needs --lags, a number or auto.")
            options[name] = SERIAL[kind](**serial)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"ivframe: warning: {message}", file=sys.stderr)
