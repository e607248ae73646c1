"""Carries out a command line that has been parsed."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any

import polars as pl

from ivframe.api.options import CommonOptions
from ivframe.catalogue import estimator_named
from ivframe.cli.flags import flag_of
from ivframe.covariance import FAMILIES
from ivframe.errors import OptionError
from ivframe.report.export import as_csv, as_json
from ivframe.report.frames import check_level
from ivframe.results import Fit, GroupedFit, LinearFit, ProbitFit, SystemFit
from ivframe.results.tests import Diagnostics
from ivframe.sources import relation_in
from ivframe.sources.macros import macros_text
from ivframe.sources.resources import resources


def output_of(options: dict[str, Any], warned: Sequence[str]) -> str:
    """The caller adds each warning to `warned` as it is raised."""
    if options["estimator"] == "sql":
        return macros_text().removesuffix("\n")
    caps = {name: options.pop(name, None) for name in ("memory", "threads", "spill_folder")}
    with resources(**caps), _opened_source(options) as source:
        return _run(source, options, warned)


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


def _run(source: object, options: dict[str, Any], warned: Sequence[str]) -> str:
    estimator: Any = estimator_named(options.pop("estimator"))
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
    fit: LinearFit | SystemFit | ProbitFit = estimator(source, model, **options)
    if path is not None:
        fit.save(path)
    diagnostics = fit.diagnostics() if with_diagnostics else None
    if output_format == "csv":
        return as_csv(fit.tidy(level)).removesuffix("\n")
    if output_format == "json":
        return as_json(fit.tidy(level), fit.glance(), _beside_the_tables(fit, diagnostics, warned))
    return fit.summary(level) + (f"\n\n{diagnostics}" if diagnostics else "")


def _beside_the_tables(
    fit: Fit | GroupedFit[Fit], diagnostics: Diagnostics | None, warned: Sequence[str]
) -> dict[str, pl.DataFrame | Sequence[str]]:
    parts: dict[str, pl.DataFrame | Sequence[str]]
    if isinstance(fit, GroupedFit):
        parts = {"omitted": fit._omitted_by_group(), "group_warnings": fit._warnings_by_group()}
    else:
        parts = {"omitted": fit.omitted}
    remarks = list(fit._remarks)
    if diagnostics:
        parts["diagnostics"] = diagnostics.tidy()
        remarks += diagnostics._remarks
    notes = [remark for remark in dict.fromkeys(remarks) if remark not in warned]
    return parts | {"warnings": list(dict.fromkeys(warned)), "notes": notes}


def _gather_covariances(options: dict[str, Any]) -> None:
    """Fold the flags that describe a covariance into the values of --vcov and --wmatrix."""
    chosen = {name: FAMILIES.get(options.get(name, "")) for name in ("vcov", "wmatrix")}
    given = {flag: options[flag] for f in FAMILIES.values() for flag in f.flags if flag in options}
    for flag in given:
        owners = [family for family in FAMILIES.values() if flag in family.flags]
        if any(family in owners for family in chosen.values()):
            del options[flag]
        elif flag not in CommonOptions.__annotations__:
            words = " or ".join(f"--vcov {family.word}" for family in owners)
            raise OptionError(f"{flag_of(flag)} goes with {words}.")
    for name, family in chosen.items():
        if family and family.options:
            first = next(iter(family.flags), "")
            if fields(family.options)[0].default is MISSING and first not in given:
                raise OptionError(f"--{name} {family.word} needs {flag_of(first)}.")
            options[name] = family.choice_from({f: given[f] for f in family.flags if f in given})
