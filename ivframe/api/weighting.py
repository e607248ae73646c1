"""Gives a fit on a moment table the weights that the table was made with."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from ivframe.engine.moments.source import HoldsMoments

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def inherits_weights(estimator: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """They become options before any is read, since probability weights change `vcov`."""

    @wraps(estimator)
    def weighted(*positional: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        source = positional[0] if positional else named.get("source")
        if isinstance(source, HoldsMoments) and (contents := source._source.contents).weights:
            named["weights"] = named.get("weights") or contents.weights
            named.setdefault("weight_type", contents.weight_type)
        return estimator(*positional, **named)

    return weighted
