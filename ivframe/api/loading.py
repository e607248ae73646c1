"""Opens a saved fit, and remembers the calls that let one find its source again."""

import inspect
import json
import os
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np

from ivframe.api.weighting import inherits_weights
from ivframe.covariance import HAC, Cluster, DriscollKraay, Survey
from ivframe.errors import DataError
from ivframe.results import Fit, LinearFit, ProbitFit, SystemFit
from ivframe.saving import Call, read_record

_Arguments = ParamSpec("_Arguments")
_Fit = TypeVar("_Fit", bound=Fit)

_ESTIMATORS: dict[str, Callable[..., Fit]] = {}
_COVARIANCES: dict[str, Any] = {
    kind.__name__: kind for kind in (Cluster, HAC, DriscollKraay, Survey)
}
_TAG = "iv.covariance"


def recorded(estimator: Callable[_Arguments, _Fit]) -> Callable[_Arguments, _Fit]:
    """Keeps the estimator's arguments with its fit, unless some are not plain data."""
    signature = inspect.signature(estimator)

    @inherits_weights
    @wraps(estimator)
    def remembering(*positional: _Arguments.args, **named: _Arguments.kwargs) -> _Fit:
        fit = estimator(*positional, **named)
        options = {
            k: v for k, v in named.items() if k not in ("source", "model", "compute", "progress")
        }
        model = signature.bind(*positional, **named).arguments["model"]
        try:
            plain = json.loads(json.dumps([model, options], default=_plain))
        except TypeError:
            return fit
        fit._record = replace(fit._record, call=Call(estimator.__name__, *plain))
        return fit

    _ESTIMATORS[estimator.__name__] = remembering
    return remembering


def load(path: str | os.PathLike[str], source: object = None) -> LinearFit | SystemFit | ProbitFit:
    """Open a fit that `fit.save` wrote. No code in the file is run.

    Without `source` the fit keeps its tables, hypothesis tests, contrasts, predictions on new data
    and GMM's `overid`. With it, the model is fitted again, must come out the same, and can do all
    that it could.
    """
    record = read_record(path)
    fit = (LinearFit if record.linear else SystemFit if record.system else ProbitFit)(record, None)
    if source is None:
        return fit
    if record.call is None or record.call.estimator not in _ESTIMATORS:
        raise DataError(
            "This fit cannot be joined to a source: a file cannot hold the polars expressions or "
            "other objects in its options. Fit the model again."
        )
    options = {name: _covariance(value) for name, value in record.call.options.items()}
    again = _ESTIMATORS[record.call.estimator](source, record.call.model, **options)
    saved, found = record.coefficients, again._record.coefficients
    slack = 1e-6 * saved.errors + 1e-9 * np.abs(saved.values)
    if (
        found.names != saved.names
        or not again.glance()["nobs"].equals(fit.glance()["nobs"])
        or (np.abs([found.values - saved.values, found.errors - saved.errors]) > slack).any()
    ):
        raise DataError("source= gives other estimates than the saved fit's, so it is other data.")
    fit._live = again._live
    return fit


def _plain(value: object) -> object:
    if type(value) in _COVARIANCES.values():
        return {_TAG: type(value).__name__, **vars(value)}
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError


def _covariance(value: Any) -> object:
    if not isinstance(value, dict) or _TAG not in value:
        return value
    settings = dict(value)
    try:
        kind = _COVARIANCES[settings.pop(_TAG)]
        return kind(*settings["columns"]) if kind is Cluster else kind(**settings)
    except (LookupError, TypeError):
        raise DataError("The saved fit's covariance is damaged. Save the fit again.") from None
