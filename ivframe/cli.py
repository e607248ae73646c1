"""`ivframe ESTIMATOR SOURCE MODEL [options]`."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, get_args

from ivframe import api
from ivframe.covariance import HAC, Cluster, DriscollKraay, Survey
from ivframe.covariance.lag_kernels import KERNELS
from ivframe.engine import Compute, WeightType
from ivframe.errors import IvframeError, IvframeWarning, OptionError
from ivframe.estimators import Limits
from ivframe.report.export import as_csv, as_json
from ivframe.report.frames import check_level
from ivframe.results import LinearFit, SystemFit

_ESTIMATORS: dict[str, tuple[Callable[..., LinearFit | SystemFit], str]] = {
    "ols": (api.ols, "least squares"),
    "tsls": (api.tsls, "two-stage least squares"),
    "liml": (api.liml, "LIML, Fuller or k-class"),
    "gmm": (api.gmm, "two-step or iterated GMM"),
    "cue": (api.cue, "continuously updated GMM"),
    "sureg": (api.sureg, "seemingly unrelated regression on complete rows"),
    "suregub": (api.suregub, "seemingly unrelated regression on unbalanced data"),
    "reg3": (api.reg3, "three-stage least squares"),
}
_SYSTEMS = ("sureg", "suregub", "reg3")
_ONE_EXAMPLE = "such as 'y ~ x + [d ~ z1 + z2]'"
_SYSTEM_EXAMPLE = (
    "such as '(y1 ~ x1) (y2 ~ x2)' or '(demand: q p income) (supply: q p cost)', or one formula "
    "with --panel and --time"
)
_SERIAL = {"hac": HAC, "driscoll-kraay": DriscollKraay}
_COVARIANCES = ("unadjusted", "robust", "cluster", *_SERIAL, "survey")
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}
_MISTAKE, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", IvframeWarning)
            warnings.showwarning = _show_warning
            output = _run(vars(_parser().parse_args(arguments)))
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


def _run(options: dict[str, Any]) -> str:
    estimator, _ = _ESTIMATORS[options.pop("estimator")]
    source, model = options.pop("source"), options.pop("model")
    output_format, level = options.pop("format", "table"), options.pop("level", 0.95)
    check_level(level)
    _gather_covariances(options)
    with_diagnostics = options.pop("diagnostics", False)
    if with_diagnostics and output_format == "csv":
        raise OptionError("A CSV holds one table. With --diagnostics, use --format table or json.")
    path = options.pop("save", None)
    fit = estimator(source, model, **options)
    if path is not None:
        fit.save(path)
    diagnostics = fit.diagnostics() if with_diagnostics else None
    if output_format == "csv":
        return as_csv(fit.tidy(level)).removesuffix("\n")
    if output_format == "json":
        tests = diagnostics.tidy() if diagnostics else None
        return as_json(fit.tidy(level), fit.glance(), fit.omitted, tests)
    return fit.summary(level) + (f"\n\n{diagnostics}" if diagnostics else "")


def _gather_covariances(options: dict[str, Any]) -> None:
    """Fold the flags that describe a covariance into the values of --vcov and --wmatrix."""
    kinds = {name: options[name] for name in ("vcov", "wmatrix") if name in options}
    serial = {name: options.pop(name) for name in ("lags", "kernel") if name in options}
    if serial and not set(kinds.values()) & set(_SERIAL):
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
        elif kind in _SERIAL:
            if "lags" not in serial:
                raise OptionError(f"--{name} {kind} needs --lags, a number or auto.")
            options[name] = _SERIAL[kind](**serial)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"ivframe: warning: {message}", file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise OptionError(f"{message}. See {self.prog} --help.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="ivframe",
        description="Instrumental-variables regression on Parquet, CSV or Arrow files of any size.",
        epilog="example: ivframe tsls 'wages/*.parquet' 'lw ~ s + [iq ~ med]' --cluster state",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=sys.modules["ivframe"].__version__)
    commands = parser.add_subparsers(dest="estimator", metavar="ESTIMATOR", required=True)
    for name, (_, summary) in _ESTIMATORS.items():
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
            "source", metavar="SOURCE", nargs="+", help="files, a folder or a glob"
        )
        example = _SYSTEM_EXAMPLE if name in _SYSTEMS else _ONE_EXAMPLE
        command.add_argument("model", metavar="MODEL", help=example)
        _add_own_options(command, name)
        _add_common_options(command, name)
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
    if name == "cue":
        add("--start", type=float, nargs="+", metavar="B", help="one more start: a value per term")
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
    if name in ("gmm", "cue", *_SYSTEMS):
        most = api.SYSTEM_ITERATIONS if name in _SYSTEMS else Limits.max_iter
        add("--max-iter", type=int, metavar="N", help=f"the most iterations (default: {most})")
        add("--tol", type=float, help="the last step, in standard errors (default: 1e-8)")


def _add_common_options(command: argparse.ArgumentParser, name: str) -> None:
    switch = argparse.BooleanOptionalAction

    add = command.add_argument_group("model").add_argument
    add("--exog", metavar="TERM", help="regressors, if MODEL is only the outcome", **_SEVERAL)
    if name not in ("sureg", "suregub"):
        add("--endog", metavar="TERM", help="endogenous regressors", **_SEVERAL)
        add("--instruments", metavar="TERM", help="excluded instruments", **_SEVERAL)
    add("--intercept", action=switch, help="include a constant (the default)")

    add = command.add_argument_group("covariance").add_argument
    add("--vcov", choices=_COVARIANCES, help="default: robust for gmm and cue, else unadjusted")
    add("--cluster", metavar="COLUMN", help="cluster by one column or two", **_SEVERAL)
    add("--lags", type=_integer_or_word, help="for hac and driscoll-kraay: a number or auto")
    add("--kernel", choices=KERNELS, help="for hac and driscoll-kraay (default: bartlett)")
    add("--psu", metavar="COLUMN", help="for survey: the primary sampling units")
    add("--strata", metavar="COLUMN", help="for survey: the strata")
    add(
        "--fpc", metavar="COLUMN", help="for survey: the share of PSUs sampled, or their population"
    )
    add("--small", action=switch, help="finite-sample factors, with t and F")

    add = command.add_argument_group("sample").add_argument
    add("--where", metavar="CONDITION", help="the rows to use, such as 'age < 65'")
    add("--weights", metavar="COLUMN", help="a column of weights")
    add("--weight-type", choices=get_args(WeightType), help="default: analytic")
    add("--time", metavar="COLUMN", help="the column that lags and hac go by")
    add("--panel", metavar="COLUMN", help="the unit that lags and hac stay within")
    add("--time-step", type=_integer_or_word, metavar="STEP", help="such as 5, 1mo or observed")

    add = command.add_argument_group("running and output").add_argument
    add("--compute", choices=get_args(Compute), help="the kernel for the sums (default: auto)")
    add("--progress", action=switch, help="a progress bar (default: on long work in a terminal)")
    add("--diagnostics", action="store_true", help="also every test that applies to the fit")
    add("--save", metavar="FILE", help="also write the fit as JSON, for ivframe.load")
    add("--format", choices=("table", "csv", "json"), help="default: table")
    add("--level", type=float, help="of the confidence intervals (default: 0.95)")


def _integer_or_word(text: str) -> int | str:
    try:
        return int(text)
    except ValueError:
        return text
