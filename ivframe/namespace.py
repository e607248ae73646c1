"""`frame.iv`, on polars DataFrames and LazyFrames."""

from collections.abc import Callable
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

import polars as pl

from ivframe import api

_Options = ParamSpec("_Options")
_Result = TypeVar("_Result")


def _method(
    function: Callable[Concatenate[object, _Options], _Result],
) -> Callable[Concatenate["Namespace", _Options], _Result]:
    @wraps(function)
    def method(self: "Namespace", /, *args: _Options.args, **options: _Options.kwargs) -> _Result:
        return function(self._frame, *args, **options)

    return method


class Namespace:
    """The estimators, with this frame as their source."""

    def __init__(self, frame: pl.DataFrame | pl.LazyFrame) -> None:
        self._frame = frame

    ols = _method(api.ols)
    tsls = _method(api.tsls)
    liml = _method(api.liml)
    gmm = _method(api.gmm)
    cue = _method(api.cue)
    first_stage = _method(api.first_stage)
    sureg = _method(api.sureg)
    suregub = _method(api.suregub)
    reg3 = _method(api.reg3)
    probit = _method(api.probit)
    moments = _method(api.moments)


def register() -> None:
    # polars' own registration caches the namespace on the frame, and that cycle would keep a
    # large frame in memory after its last use.
    for frame_class in (pl.DataFrame, pl.LazyFrame):
        frame_class.iv = property(Namespace)  # type: ignore[union-attr]
