"""Opens a saved fit, and remembers the calls that let one find its source again."""

import inspect
import os
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec, Protocol, TypeVar, cast, overload

from ivframe.api.weighting import inherits_weights
from ivframe.errors import DataError
from ivframe.results import Fit, GroupedFit, LinearFit, ProbitFit, SystemFit
from ivframe.saving import Call, read_record

_Arguments = ParamSpec("_Arguments")
_Fit = TypeVar("_Fit", bound=Fit)
_Made = TypeVar("_Made", bound=Fit, covariant=True)

_ESTIMATORS: dict[str, Callable[..., Fit]] = {}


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
        model = signature.bind(*positional, **named).arguments["model"]
        if call := Call.of(estimator.__name__, model, named):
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
    again = _ESTIMATORS[record.call.estimator](source, record.call.model, **record.call.arguments())
    has_same_rows = again.glance()["nobs"].equals(fit.glance()["nobs"])
    if not (has_same_rows and record.coefficients.is_repeated_by(again._coefficients)):
        raise DataError("source= gives other estimates than the saved fit's, so it is other data.")
    fit._live = again._live
    return fit
