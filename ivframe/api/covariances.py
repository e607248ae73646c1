"""Settles the covariance and the weight matrix from the options that bear on them."""

from collections.abc import Container
from dataclasses import dataclass

from ivframe.api.options import CommonOptions
from ivframe.covariance import Choice, Cluster, Survey, family_type
from ivframe.engine import Request
from ivframe.errors import (
    OptionError,
)
from ivframe.estimators.likelihood.probit import MODEL_BASED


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
