"""The options that every estimator takes."""

from collections.abc import Iterable, Sequence
from typing import Literal, TypedDict, get_args

import polars as pl

from ivframe.arguments import check_switch
from ivframe.covariance import HAC, Cluster, DriscollKraay, Survey
from ivframe.engine import Compute, WeightType
from ivframe.engine.moments.source import HoldsMoments
from ivframe.engine.prepare.time_steps import parse_step
from ivframe.errors import (
    ArgumentError,
    OptionError,
    listing,
    require_choice,
    suggestion,
)

Vcov = Literal["unadjusted", "robust"] | Cluster | HAC | DriscollKraay | Survey
Terms = str | pl.Expr | Sequence[str | pl.Expr]


class SampleOptions(TypedDict, total=False):
    """What every estimator takes. `docs/estimators.md` describes each."""

    exog: Terms | None
    endog: Terms | None
    instruments: Terms | None
    intercept: bool | None
    absorb: str | Sequence[str] | None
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
    for name in ("intercept", "small", "progress"):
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
