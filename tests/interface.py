"""Describes the public interface as it is now. Run it to add what is new to `interface.txt`.

Each line there is a subject and its facts. A change is compatible if it keeps every fact, in order.
"""

import argparse
import contextlib
import inspect
import io
import json
import re
import sys
import tomllib
from pathlib import Path
from typing import Literal, Unpack, get_args, get_origin

import duckdb
import polars as pl

import ivframe as iv
from ivframe import cli
from ivframe.cli.flags import make_parser

ROOT = Path(__file__).parents[1]
RECORD = ROOT / "tests" / "interface.txt"
HEADER = "# The public interface. `python tests/interface.py` adds to it; nothing may leave it.\n"
MODEL = "lw ~ s + C(rns) + [iq ~ med + kww]"


def recorded():
    lines = (line.split(" | ") for line in RECORD.read_text().splitlines()[1:])
    return {subject: facts for subject, *facts in lines}


def present():
    parts = _names(), _results(), _test_rows(), _command_line(), _macros(), _extras()
    return {subject: list(facts) for part in parts for subject, facts in part}


def breaks(before, now):
    """What `now` no longer offers, in words."""
    found = [f"{subject} is gone" for subject in before if subject not in now]
    for subject in before.keys() & now.keys():
        kept = [fact for fact in now[subject] if fact in before[subject]]
        if lost := [fact for fact in before[subject] if fact not in kept]:
            found.append(f"{subject} lost {', '.join(lost)}")
        elif kept != before[subject]:
            found.append(f"{subject} changed its order")
    return sorted(found)


def signature_facts(function):
    """`needs` is one fact, since a further required argument would break every call."""
    needed, places, keywords = [], [], []
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind is each.VAR_POSITIONAL:
            places.append(f"{place}: any number")
        elif each.kind is each.VAR_KEYWORD:
            is_listed = get_origin(each.annotation) is Unpack
            options = get_args(each.annotation)[0].__annotations__ if is_listed else {}
            keywords += [f for name, kind in options.items() for f in _keyword(name, "", kind)]
        else:
            default = "" if each.default is each.empty else repr(each.default)
            needed += [each.name] * (not default)
            places += [f"{place}: {each.name}"] * (each.kind is not each.KEYWORD_ONLY)
            if each.kind is not each.POSITIONAL_ONLY:
                keywords += _keyword(each.name, default, each.annotation)
    return [f"needs ({', '.join(needed)})", *places, *sorted(keywords)]


def _keyword(name, default, annotation):
    return [f"{name}={default}", *(f"{name} takes {word!r}" for word in _words(annotation))]


def _words(annotation):
    parts = get_args(annotation)
    return parts if get_origin(annotation) is Literal else [w for a in parts for w in _words(a)]


def _members(thing):
    inherited = dir(next((kind for kind in (str, Exception) if isinstance(thing, kind)), object))
    return sorted(name for name in dir(thing) if name[0] != "_" and name not in inherited)


def _names():
    yield "iv", sorted(iv.__all__)
    yield "iv.datasets", sorted(iv.datasets.__all__)
    yield "iv.datasets.load()", signature_facts(iv.datasets.load)
    for name in get_args(inspect.signature(iv.datasets.load).parameters["name"].annotation):
        yield f"iv.datasets.load({name!r})", _columns(iv.datasets.load(name))
    for frame in (pl.DataFrame(), pl.LazyFrame()):
        yield f"{type(frame).__name__}.iv", _members(frame.iv)
    for name in iv.__all__:
        thing = getattr(iv, name)
        if isinstance(thing, type) and issubclass(thing, Exception):
            bases = [base.__name__ for base in thing.__mro__[1:-2]]
            yield f"iv.{name} is a", sorted(bases)
        elif inspect.isfunction(thing):
            yield f"iv.{name}()", signature_facts(thing)
    yield "iv.ConvergenceError", _members(iv.ConvergenceError(""))
    for choice in (iv.Cluster("a"), iv.HAC(1), iv.DriscollKraay(1), iv.Survey()):
        yield f"iv.{type(choice).__name__}", _members(choice)
        yield f"iv.{type(choice).__name__}()", signature_facts(type(choice))


def _examples():
    """One of each kind of result, by the call that makes it. Most of their classes are private."""
    wages, firm = iv.datasets.load("griliches"), iv.datasets.load("grunfeld").filter(firm="IBM")
    fit, series = iv.tsls(wages, MODEL), iv.ols(firm, "invest ~ value", time="year")
    system, probit = iv.reg3(wages, ["lw s iq", "iq med kww"]), iv.probit(wages, "mrt ~ age")
    return {
        "LinearFit": fit,
        "SystemFit": system,
        "ProbitFit": probit,
        "GroupedFit": iv.ols(wages, "lw ~ s", by="rns"),
        "Moments": iv.moments(wages, ["lw", "s"]),
        "summary": fit.summary(),
        "explain": fit.explain(),
        "test": fit.test("s"),
        "diagnostics": fit.diagnostics(),
        "diagnostics of a system": system.diagnostics(),
        "diagnostics of a probit": probit.diagnostics(),
        "first_stage": fit.first_stage(),
        "weak_robust": fit.weak_robust(),
        "structural_break": series.structural_break(trim=0.25),
        "lincom": fit.lincom("s"),
        "margins": fit.margins("rns"),
        "contrast": fit.contrast("rns"),
        "describe_sample": fit.describe_sample(),
        "design_effects": iv.ols(wages, "lw ~ s", vcov=iv.Survey()).design_effects(),
        "compare": iv.compare([fit]),
        "forecast": iv.forecast(series, firm, 1950),
    }, {
        "LinearFit.fixed_effects": iv.ols(wages, "lw ~ s | year").fixed_effects(),
        "LinearFit.predictnl": fit.predictnl("xb"),
        "LinearFit.predict of scores": fit.predict(statistic="scores"),
        "ProbitFit.predict of scores": probit.predict(statistic="scores"),
    }


def _results():
    results, frames = _examples()
    for subject, result in results.items():
        yield subject, _members(result)
        for name in _members(result):
            member = getattr(result, name)
            if callable(member):
                yield f"{subject}.{name}()", signature_facts(member)
            if name in ("tidy", "glance", "vcov", "moment_cov", "sigma", "to_frame"):
                member = member()
            if isinstance(member, pl.DataFrame):
                frames[f"{subject}.{name}"] = member
    for subject, frame in frames.items():
        yield f"{subject} columns", _columns(frame)


def _columns(frame):
    return [f"{name} {kind}" for name, kind in frame.schema.items()]


def _test_rows():
    wages, firm = iv.datasets.load("griliches"), iv.datasets.load("grunfeld").filter(firm="IBM")
    fit, series = iv.tsls(wages, MODEL), iv.ols(firm, "invest ~ value", time="year")
    probits = {
        "plain": iv.probit(wages, "mrt ~ age"),
        "full": iv.probit(wages, "mrt ~ age + [iq ~ med + kww]", het="s"),
    }
    tables = {
        "tsls": fit.diagnostics(),
        "robust tsls": iv.tsls(wages, MODEL, vcov="robust").diagnostics(),
        "liml": iv.liml(wages, MODEL).diagnostics(),
        "gmm": iv.gmm(wages, MODEL).diagnostics(),
        "reg3": iv.reg3(wages, ["lw s iq", "iq med kww"]).diagnostics(),
        **{f"a {kind} probit": each.diagnostics() for kind, each in probits.items()},
        "test": fit.test("s"),
        "hausman": iv.hausman(fit, iv.ols(wages, "lw ~ s + C(rns) + iq")),
        "weak_robust": fit.weak_robust(),
        "a known break": series.structural_break(at=1945),
        "an unknown break": series.structural_break(trim=0.25),
    }
    for subject, table in tables.items():
        rows = table.tidy().select(pl.col("^(group|test)$")).rows()
        yield f"tests of {subject}", map(" ".join, rows)
    yield "terms of a linear fit", fit.coef
    yield "terms of a probit", probits["full"].coef
    yield (
        "criteria of critical_values",
        fit.first_stage().critical_values["criterion"].unique().sort(),
    )


def _command_line():
    parser = make_parser()
    commands = next(each.choices for each in parser._actions if isinstance(each.choices, dict))
    yield "ivframe", [*_flags(parser), *sorted(commands)]
    for name, command in commands.items():
        yield f"ivframe {name}", _flags(command)
    data = str(ROOT / "ivframe" / "datasets" / "griliches.csv")
    with contextlib.redirect_stdout(io.StringIO()) as output:
        cli.main(["tsls", data, MODEL, "--format", "json", "--diagnostics"])
    yield "ivframe --format json", sorted(json.loads(output.getvalue()))


def _flags(parser):
    counts = {0: "", None: " VALUE", argparse.ONE_OR_MORE: " VALUE..."}
    return sorted(
        fact
        for action in parser._actions
        for flag in action.option_strings
        for fact in [flag + counts[action.nargs], *(f"{flag} {c}" for c in action.choices or ())]
    )


def _macros():
    script = (ROOT / "sql" / "ivframe.sql").read_text()
    with duckdb.connect() as connection:
        iv.register_macros(connection)
        connection.register("wages", iv.datasets.load("griliches"))
        for name, listed in re.findall(r"MACRO (?!_)(\w+)\((.*?)\) AS", script, re.DOTALL):
            arguments = [" ".join(each.split()) for each in listed.split(",")]
            needed = [each for each in arguments if ":=" not in each]
            places = (f"{place}: {each}" for place, each in enumerate(arguments))
            yield f"{name}()", [f"needs ({', '.join(needed)})", *places]
            roles = "" if name == "iv_ols" else ", endog := ['iq'], instruments := ['med', 'kww']"
            table = connection.sql(f"FROM {name}('wages', 'lw'{roles})")
            yield f"{name} columns", map("{} {}".format, table.columns, table.types)


def _extras():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    yield "extras", sorted(extras.keys() - {"dbt", "lint", "test"})


if __name__ == "__main__":
    now = present()
    if broken := breaks(recorded(), now):
        sys.exit("\n".join(["Nothing was recorded, since users' code would break:", *broken]))
    lines = (" | ".join([subject, *facts]) + "\n" for subject, facts in now.items())
    RECORD.write_text(HEADER + "".join(lines))
