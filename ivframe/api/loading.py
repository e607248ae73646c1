"""Opens a saved fit, and remembers the calls that let one find its source again."""

import inspect
import json
import os
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec, Protocol, TypeVar, cast, overload

import numpy as np

from ivframe.api.weighting import inherits_weights
from ivframe.covariance import HAC, Cluster, DriscollKraay, Survey
from ivframe.errors import DataError
from ivframe.results import Fit, GroupedFit, LinearFit, ProbitFit, SystemFit
from ivframe.saving import Call, read_record

_Arguments = ParamSpec("_Arguments")
_Fit = TypeVar("_Fit", bound=Fit)
_Made = TypeVar("_Made", bound=Fit, covariant=True)

_ESTIMATORS: dict[str, Callable[..., Fit]] = {}
_COVARIANCES: dict[str, Any] = {
    kind.__name__: kind for kind in (Cluster, HAC, DriscollKraay, Survey)
}
_TAG = "iv.covariance"
_NOT_RECORDED = ("source", "model", "by", "compute", "progress")


class Estimating(Protocol[_Arguments, _Made]):
    """An estimator, which also takes `by=`."""

    @overload
    def __call__(self, *positional: _Arguments.args, **named: _Arguments.kwargs) -> _Made: ...

    @overload
    def __call__(
        self, source: object, model: Any, *, by: str | Sequence[str], **options: Any
    ) -> GroupedFit[_Made]: ...


def recorded(estimator: Callable[_Arguments, _Fit]) -> Estimating[_Arguments, _Fit]:
    """Keeps the estimator's arguments with its fit, unless some are not plain data."""
    signature = inspect.signature(estimator)

    @inherits_weights
    @wraps(estimator)
    def remembering(*positional: _Arguments.args, **named: _Arguments.kwargs) -> _Fit:
        made = estimator(*positional, **named)
        options = {k: v for k, v in named.items() if k not in _NOT_RECORDED}
        model = signature.bind(*positional, **named).arguments["model"]
        try:
            call = Call(
                estimator.__name__, *json.loads(json.dumps([model, options], default=_plain))
            )
        except TypeError:
            return made
        made._remember(call)
        return made

    _ESTIMATORS[estimator.__name__] = remembering
    return cast("Estimating[_Arguments, _Fit]", remembering)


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
    if record.call.options.keys() & set(_NOT_RECORDED):
        raise DataError("The saved fit's options are damaged. Save the fit again.")
    options = {name: _covariance(value) for name, value in record.call.options.items()}
    again = _ESTIMATORS[record.call.estimator](source, record.call.model, **options)
    saved, found = record.coefficients, again._record.coefficients
    if (
        found.names != saved.names
        or not again.glance()["nobs"].equals(fit.glance()["nobs"])
        or not saved.agrees_with(found.values, found.errors)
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
