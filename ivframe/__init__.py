"""Instrumental-variables econometrics on data of any size.

Importing it also gives polars frames an `.iv` namespace. Only the names in `__all__` are public.
"""

import importlib as _importlib
import typing as _typing

from ivframe import catalogue as _catalogue
from ivframe import datasets
from ivframe import namespace as _namespace
from ivframe.errors import (
    ConvergenceError,
    DataError,
    FormulaError,
    IdentificationError,
    IvframeError,
    IvframeWarning,
)

if _typing.TYPE_CHECKING:
    from ivframe.api import compare, first_stage, forecast, hausman, load, read
    from ivframe.api.linear import cue, gmm, liml, ols, tsls
    from ivframe.api.moments import moments, moments_sql
    from ivframe.api.probit import probit
    from ivframe.api.systems import reg3, sureg, suregub
    from ivframe.covariance import HAC, Cluster, DriscollKraay, Survey
    from ivframe.results import GroupedFit, LinearFit, ProbitFit, SystemFit
    from ivframe.results.moments import Moments
    from ivframe.sources.macros import register_macros
    from ivframe.sources.resources import resources

__version__ = "1.0.0"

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
    "read",
    "reg3",
    "register_macros",
    "resources",
    "sureg",
    "suregub",
    "tsls",
]

# These take scipy and DuckDB with them, so they wait until a name is used. `api` imports the
# others, and comes first so that threads which start at once cannot import in opposite orders.
_LAZY_MODULES = (
    "api",
    "covariance",
    "results",
    "results.moments",
    "sources.macros",
    "sources.resources",
)

if not _typing.TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name in __all__:
            if estimator := _catalogue.estimator_named(name):
                return globals().setdefault(name, estimator)
            for path in _LAZY_MODULES:
                module = _importlib.import_module(f"{__name__}.{path}")
                if hasattr(module, name):
                    return globals().setdefault(name, getattr(module, name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("__"))]


_namespace.register()
