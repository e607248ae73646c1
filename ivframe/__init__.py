"""Instrumental-variables econometrics on data of any size.

Importing it also gives polars frames an `.iv` namespace. Only the names in `__all__` are public.
"""

from ivframe import datasets
from ivframe import namespace as _namespace
from ivframe.api import (
    compare,
    cue,
    first_stage,
    forecast,
    gmm,
    hausman,
    liml,
    load,
    moments,
    moments_sql,
    ols,
    probit,
    reg3,
    sureg,
    suregub,
    tsls,
)
from ivframe.covariance import HAC, Cluster, DriscollKraay, Survey
from ivframe.errors import (
    ConvergenceError,
    DataError,
    FormulaError,
    IdentificationError,
    IvframeError,
    IvframeWarning,
)
from ivframe.results import GroupedFit, LinearFit, ProbitFit, SystemFit
from ivframe.results.moments import Moments
from ivframe.sources.macros import register_macros

__version__ = "0.1.0"

__all__ = [
    "HAC",
    "Cluster",
    "ConvergenceError",
    "DataError",
    "DriscollKraay",
    "FormulaError",
    "GroupedFit",
    "IdentificationError",
    "IvframeError",
    "IvframeWarning",
    "LinearFit",
    "Moments",
    "ProbitFit",
    "Survey",
    "SystemFit",
    "compare",
    "cue",
    "datasets",
    "first_stage",
    "forecast",
    "gmm",
    "hausman",
    "liml",
    "load",
    "moments",
    "moments_sql",
    "ols",
    "probit",
    "reg3",
    "register_macros",
    "sureg",
    "suregub",
    "tsls",
]

_namespace.register()
