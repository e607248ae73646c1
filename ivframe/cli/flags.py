"""The commands and their flags.

Estimators and covariances declare their own flags. So that help comes at once, this imports nothing
heavy, and the flags repeat the library's choices and defaults. A test holds the two together.
"""

import argparse
import sys
from typing import Any, NoReturn

from ivframe.catalogue import Flags, declarations
from ivframe.errors import OptionError

_EXAMPLE = "'y ~ x + [d ~ z1 + z2]'"
_WEIGHT_TYPES = ["analytic", "frequency", "probability", "importance"]
_COMPUTE = ["auto", "sql", "arrow"]


def _integer_or_word(text: str) -> int | str:
    try:
        return int(text)
    except ValueError:
        return text


_KINDS: dict[str, dict[str, Any]] = {
    "switch": {"action": "store_true"},
    "on or off": {"action": argparse.BooleanOptionalAction},
    "text": {},
    "texts": {"nargs": "+", "action": "extend"},
    "number": {"type": float},
    "numbers": {"type": float, "nargs": "+"},
    "integer": {"type": int},
    "integer or word": {"type": _integer_or_word},
}
_COMMON: dict[str, Flags] = {
    "model": {
        "exog": ("texts", "regressors, if MODEL is only the outcome"),
        "endog": ("texts", "endogenous regressors"),
        "instruments": ("texts", "excluded instruments"),
        "absorb": ("texts", "fixed effects, such as firm or a^b"),
        "keep_singletons": ("switch", "keep the rows that are alone in a level of an effect"),
        "intercept": ("on or off", "include a constant (the default)"),
    },
    "sample": {
        "database": ("text", "the DuckDB file that SOURCE is in, opened read-only"),
        "where": ("text", "the rows to use, such as 'age < 65'"),
        "by": ("texts", "one fit for each group of these columns"),
        "weights": ("text", "a column of weights"),
        "weight_type": (_WEIGHT_TYPES, "default: analytic"),
        "time": ("text", "the column that lags and hac go by"),
        "panel": ("text", "the column of the units that lags and hac stay within"),
        "time_step": ("integer or word", "such as 5, 1mo or observed"),
    },
    "reading files": {
        "missing": ("texts", "the cells that stand for missing, such as -999"),
        "day_first": ("on or off", "whether 01/02/2024 is the first of February"),
        "sheet": ("text", "the name of a workbook's sheet"),
        "header_row": ("integer", "the row with the names, counted from 1"),
    },
    "running and output": {
        "compute": (_COMPUTE, "the kernel for the sums (default: auto)"),
        "progress": ("on or off", "a progress bar (default: on long work in a terminal)"),
        "memory": ("text", "such as 2GB: sorts and SQL spill past half of it"),
        "threads": ("integer", "the most for DuckDB, BLAS and the CSV reader"),
        "spill_folder": ("text", "for temporary files (default: the system's)"),
        "diagnostics": ("switch", "also every test that applies to the fit"),
        "save": ("text", "also write the fit to this file as JSON, for ivframe.load"),
        "format": (["table", "csv", "json"], "default: table"),
        "level": ("number", "of the confidence intervals (default: 0.95)"),
    },
}


class _Parser(argparse.ArgumentParser):
    """An argument parser that raises in place of exiting."""

    def error(self, message: str) -> NoReturn:
        raise OptionError(f"{message}. See {self.prog} --help.")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="ivframe",
        description="Instrumental-variables regression on files and DuckDB databases of any size.",
        epilog="example: ivframe tsls 'wages/*.parquet' 'lw ~ s + [iq ~ med]' --cluster state",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=sys.modules["ivframe"].__version__)
    commands = parser.add_subparsers(dest="estimator", metavar="ESTIMATOR", required=True)
    for name, declared in declarations("api", "estimator").items():
        # Options left out are not passed on, so the library's defaults are the only ones.
        command = commands.add_parser(
            name,
            help=declared["summary"],
            description=declared["summary"],
            usage="%(prog)s SOURCE MODEL [options]",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        command.add_argument(
            "source",
            metavar="SOURCE",
            nargs="+",
            help="files, a folder or a glob; with --database, a table or a SELECT",
        )
        example = declared.get("example", _EXAMPLE)
        command.add_argument("model", metavar="MODEL", help=f"such as {example}")
        _add_flags(command, declared)
    summary = "print the SQL macros, to run in any DuckDB client"
    commands.add_parser("sql", help=summary, description=summary)
    return parser


def _add_flags(command: argparse.ArgumentParser, declared: dict[str, Any]) -> None:
    families = {each["word"]: each for each in declarations("covariance", "covariance").values()}
    words = declared.get("vcov") or list(families)
    of_covariances: Flags = {
        "vcov": (words, "the covariance, by default the estimator's usual one")
    }
    for word in words:
        of_covariances |= families.get(word, {}).get("flags", {})
    of_covariances["small"] = ("on or off", "finite-sample factors, with t and F")
    groups = {"estimator": declared.get("flags", {}), "covariance": of_covariances, **_COMMON}
    for title, flags in groups.items():
        add = command.add_argument_group(title).add_argument
        for name, (kind, text) in flags.items():
            if name not in declared.get("without", ()):
                kind = words if kind == "covariance" else kind
                settings = _KINDS[kind] if isinstance(kind, str) else {"choices": kind}
                add(flag_of(name), help=text, **settings)


def flag_of(option: str) -> str:
    return "--" + option.replace("_", "-")
