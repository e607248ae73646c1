"""The commands and their flags.

So that help comes at once, this imports nothing of the library, and repeats its choices and
defaults. A test holds the two together.
"""

import argparse
import sys
from typing import Any, NoReturn

from ivframe.errors import OptionError

_ESTIMATORS = {
    "ols": "least squares",
    "tsls": "two-stage least squares",
    "liml": "LIML, Fuller or k-class",
    "gmm": "two-step or iterated GMM",
    "cue": "continuously updated GMM",
    "sureg": "seemingly unrelated regression on complete rows",
    "suregub": "seemingly unrelated regression on unbalanced data",
    "reg3": "three-stage least squares",
    "probit": "probit: plain, with endogenous regressors, heteroskedastic, or both",
}
_SYSTEMS = ("sureg", "suregub", "reg3")
_ONE_EXAMPLE = "such as 'y ~ x + [d ~ z1 + z2]'"
_SYSTEM_EXAMPLE = (
    "such as '(y1 ~ x1) (y2 ~ x2)' or '(demand: q p income) (supply: q p cost)', or one formula "
    "with --panel and --time"
)
_COVARIANCES = ("unadjusted", "robust", "cluster", "hac", "driscoll-kraay", "survey")
_KERNELS = ("bartlett", "parzen", "qs")
_WEIGHT_TYPES = ("analytic", "frequency", "probability", "importance")
_COMPUTE = ("auto", "sql", "arrow")
_ITERATIONS, _SYSTEM_ITERATIONS = 200, 1_000
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}


class _Parser(argparse.ArgumentParser):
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
    for name, summary in _ESTIMATORS.items():
        # Options left out are not passed on, so the library's defaults are the only ones.
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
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
        example = _SYSTEM_EXAMPLE if name in _SYSTEMS else _ONE_EXAMPLE
        command.add_argument("model", metavar="MODEL", help=example)
        _add_own_options(command, name)
        _add_common_options(command, name)
    summary = "print the SQL macros, to run in any DuckDB client"
    commands.add_parser("sql", help=summary, description=summary)
    return parser


def _add_own_options(command: argparse.ArgumentParser, name: str) -> None:
    add = command.add_argument_group("estimator").add_argument
    if name == "liml":
        add("--fuller", type=float, metavar="A", help="Fuller's constant")
        add("--kappa", type=float, metavar="K", help="a fixed k for the k-class estimator")
    if name == "gmm":
        add("--iterate", action="store_true", help="update the weight matrix to convergence")
        add("--wmatrix", choices=_COVARIANCES, help="the weight matrix (default: as --vcov)")
        add("--sandwich", action="store_true", help="the covariance of Stata's ivregress gmm")
    if name == "probit":
        add("--het", metavar="TERM", help="the terms of the variance equation", **_SEVERAL)
        add("--compat", choices=("hip",), help="gretl's parameters and test statistics")
    if name in ("cue", "probit"):
        add("--start", type=float, nargs="+", metavar="B", help="a starting value for each term")
    if name in ("gmm", "cue"):
        add("--center", action="store_true", help="centre the moments")
    if name == "suregub":
        add("--method", choices=("pairwise", "gls"), help="default: pairwise, as published")
    if name == "reg3":
        add("--method", choices=("3sls", "2sls"), help="default: 3sls")
    if name in ("sureg", "reg3"):
        add("--dfk", action=argparse.BooleanOptionalAction, help="divide Sigma by N - K, not N")
    if name in _SYSTEMS:
        add("--iterate", action="store_true", help="update Sigma to convergence")
        add("--constraints", metavar="TEXT", help="such as '[y1]x = [y2]x'", **_SEVERAL)
    if name in ("gmm", "cue", "probit", *_SYSTEMS):
        most = _SYSTEM_ITERATIONS if name in _SYSTEMS else _ITERATIONS
        add("--max-iter", type=int, metavar="N", help=f"the most iterations (default: {most})")
        add("--tol", type=float, help="the last step, in standard errors (default: 1e-8)")


def _add_common_options(command: argparse.ArgumentParser, name: str) -> None:
    switch = argparse.BooleanOptionalAction

    add = command.add_argument_group("model").add_argument
    add("--exog", metavar="TERM", help="regressors, if MODEL is only the outcome", **_SEVERAL)
    if name not in ("sureg", "suregub"):
        add("--endog", metavar="TERM", help="endogenous regressors", **_SEVERAL)
        add("--instruments", metavar="TERM", help="excluded instruments", **_SEVERAL)
    if name not in ("probit", *_SYSTEMS):
        add("--absorb", metavar="EFFECT", help="fixed effects, such as firm or a^b", **_SEVERAL)
    add("--intercept", action=switch, help="include a constant (the default)")

    add = command.add_argument_group("covariance").add_argument
    if name == "probit":
        add(
            "--vcov", choices=("opg", "hessian", "robust", "cluster", "survey"), help="default: opg"
        )
    else:
        add("--vcov", choices=_COVARIANCES, help="default: robust for gmm and cue, else unadjusted")
        add("--lags", type=_integer_or_word, help="for hac and driscoll-kraay: a number or auto")
        add("--kernel", choices=_KERNELS, help="for hac and driscoll-kraay (default: bartlett)")
    add("--cluster", metavar="COLUMN", help="cluster by one column or two", **_SEVERAL)
    add("--psu", metavar="COLUMN", help="for survey: the primary sampling units")
    add("--strata", metavar="COLUMN", help="for survey: the strata")
    add(
        "--fpc", metavar="COLUMN", help="for survey: the share of PSUs sampled, or their population"
    )
    add("--small", action=switch, help="finite-sample factors, with t and F")

    add = command.add_argument_group("sample").add_argument
    add("--database", metavar="FILE", help="the DuckDB file that SOURCE is in, opened read-only")
    add("--where", metavar="CONDITION", help="the rows to use, such as 'age < 65'")
    add("--by", metavar="COLUMN", help="one fit for each group", **_SEVERAL)
    add("--weights", metavar="COLUMN", help="a column of weights")
    add("--weight-type", choices=_WEIGHT_TYPES, help="default: analytic")
    add("--time", metavar="COLUMN", help="the column that lags and hac go by")
    add("--panel", metavar="COLUMN", help="the unit that lags and hac stay within")
    add("--time-step", type=_integer_or_word, metavar="STEP", help="such as 5, 1mo or observed")

    add = command.add_argument_group("reading files").add_argument
    add("--missing", metavar="CELL", help="what stands for missing, such as -999", **_SEVERAL)
    add("--day-first", action=switch, help="whether 01/02/2024 is the first of February")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--header-row", type=int, metavar="N", help="the row with the names, counted from 1")

    add = command.add_argument_group("running and output").add_argument
    add("--compute", choices=_COMPUTE, help="the kernel for the sums (default: auto)")
    add("--progress", action=switch, help="a progress bar (default: on long work in a terminal)")
    add("--memory", metavar="SIZE", help="such as 2GB: sorts and SQL spill past half of it")
    add("--threads", type=int, metavar="N", help="the most for DuckDB, BLAS and the CSV reader")
    add("--spill-folder", metavar="FOLDER", help="for temporary files (default: the system's)")
    add("--diagnostics", action="store_true", help="also every test that applies to the fit")
    add("--save", metavar="FILE", help="also write the fit as JSON, for ivframe.load")
    add("--format", choices=("table", "csv", "json"), help="default: table")
    add("--level", type=float, help="of the confidence intervals (default: 0.95)")


def _integer_or_word(text: str) -> int | str:
    try:
        return int(text)
    except ValueError:
        return text
