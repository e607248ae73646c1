"""The options that every estimator takes, and the covariances that they choose."""

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, TypedDict, get_args

import polars as pl

from ivframe.arguments import check_switch
from ivframe.covariance import HAC, Choice, Cluster, DriscollKraay, Survey, family_type
from ivframe.engine import Compute, Request, WeightType
from ivframe.engine.moments.source import HoldsMoments
from ivframe.engine.prepare.time_steps import parse_step
from ivframe.errors import ArgumentError, OptionError, listing, require_choice, suggestion
from ivframe.estimators.likelihood.probit import MODEL_BASED

Vcov = Literal["unadjusted", "robust"] | Cluster | HAC | DriscollKraay | Survey
Terms = str | pl.Expr | Sequence[str | pl.Expr]


class SampleOptions(TypedDict, total=False):
    """What every estimator takes. `docs/estimators.md` describes each."""

    exog: Terms | None
    endog: Terms | None
    instruments: Terms | None
    intercept: bool | None
    absorb: str | Sequence[str] | None
    keep_singletons: bool | None
    cluster: str | Sequence[str] | None
    small: bool | None
    weights: str | None
    weight_type: WeightType
    where: str | pl.Expr | None
    time: str | None
    panel: str | None
    time_step: int | str | None
    compute: Compute
    progress: bool | None


class CommonOptions(SampleOptions, total=False):
    """The options of every estimator, with the covariances of linear models."""

    vcov: Vcov | None


def check_common(estimator: str, options: CommonOptions, own: Iterable[str]) -> None:
    known = [*own, *CommonOptions.__annotations__]
    for name in options:
        if name not in known:
            hint = suggestion(name, known) or f" It takes {listing(known, most=30)}."
            raise ArgumentError(f"{estimator} has no option {name}=.{hint}")
    for name in ("intercept", "keep_singletons", "small", "progress"):
        check_switch(name, options.get(name), optional=True)
    for name in ("weights", "time", "panel"):
        if not isinstance(options.get(name), str | None):
            raise ArgumentError(f"{name}= takes the name of a column. Add the column to the data.")
    require_choice("weight_type", options.get("weight_type", "analytic"), get_args(WeightType))
    require_choice("compute", options.get("compute", "auto"), get_args(Compute))
    if options.get("weight_type", "analytic") != "analytic" and options.get("weights") is None:
        raise OptionError("weight_type= needs weights=, the column that holds them.")
    if options.get("time_step") is not None:
        parse_step(options["time_step"])
        if options.get("time") is None:
            raise OptionError("time_step= needs time=, the column that it steps through.")
    if options.get("time") is not None and options["time"] == options.get("panel"):
        raise OptionError("time= and panel= name the same column.")


def with_weights_of(source: object, options: CommonOptions) -> CommonOptions:
    """The options, with the weights that a moment table was made with. They can change `vcov`."""
    if not (isinstance(source, HoldsMoments) and (contents := source._source.contents).weights):
        return options
    weights = options.get("weights") or contents.weights
    return {"weight_type": contents.weight_type, **options, "weights": weights}


@dataclass(frozen=True)
class Covariances:
    """The covariance and the weight matrix that were chosen."""

    vcov: Choice
    wmatrix: Choice

    def in_words(self) -> str:
        """The covariance, without what differs between groups, such as their automatic lags."""
        return MODEL_BASED.get(str(self.vcov)) or family_type(self.vcov).in_words(self.vcov)

    def with_columns(self, request: Request, columns: Container[str]) -> Request:
        """The request, with what the covariances need of the data's `columns`."""
        for choice in (self.vcov, self.wmatrix):
            if choice not in MODEL_BASED:
                request = family_type(choice).with_columns(choice, request, columns)
        return request


def covariances(options: CommonOptions, default: Choice, wmatrix: object = None) -> Covariances:
    """Of `vcov` and `wmatrix`, the one left out follows the other."""
    vcov = _choice("vcov", options.get("vcov"))
    if (cluster := options.get("cluster")) is not None:
        clustered = Cluster(*cluster) if isinstance(cluster, list | tuple) else Cluster(cluster)  # type: ignore[arg-type]
        if vcov not in (None, clustered):
            raise OptionError("cluster= is short for vcov=iv.Cluster(...). Give only one of them.")
        vcov = clustered
    weighting = _choice("wmatrix", wmatrix)
    if options.get("weight_type") == "probability":
        default = "robust"
    chosen = Covariances(vcov or weighting or default, weighting or vcov or default)
    if isinstance(chosen.wmatrix, Survey) and chosen.wmatrix != chosen.vcov:
        raise OptionError("A survey's weight matrix needs the same iv.Survey as vcov=.")
    if isinstance(chosen.vcov, Survey):
        if options.get("weight_type") in ("frequency", "importance"):
            raise OptionError("iv.Survey takes sampling weights: weight_type='probability'.")
        if options.get("small") is not None:
            raise OptionError("iv.Survey has its own degrees of freedom. Leave out small=.")
    return chosen


def probit_covariance(options: CommonOptions) -> Covariances:
    if options.get("compute") == "sql":
        raise OptionError("SQL cannot evaluate a probit's likelihood. Leave out compute=.")
    vcov: object = options.get("vcov")
    if isinstance(vcov, str) and vcov in MODEL_BASED and options.get("cluster") is None:
        return Covariances(vcov, vcov)
    if not isinstance(vcov, Cluster | Survey | None) and vcov not in ("robust", *MODEL_BASED):
        raise OptionError(
            f"A probit takes vcov='opg', 'hessian', 'robust', iv.Cluster or iv.Survey, "
            f"not {vcov!r}."
        )
    return covariances({**options, "vcov": "robust"} if isinstance(vcov, str) else options, "opg")


def _choice(name: str, value: object) -> Choice | None:
    if value is not None:
        family_type(value, name)  # which raises unless there is such a covariance
    return value
