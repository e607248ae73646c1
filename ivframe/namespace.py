"""`frame.iv`, on polars DataFrames and LazyFrames."""

from collections.abc import Callable
from types import MethodType
from typing import Any

import polars as pl


class _Estimator:
    """The function of the same name in `api`, which is imported only once it is asked for."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, namespace: "Namespace | None", owner: type) -> Callable[..., Any]:
        from ivframe import api

        function: Callable[..., Any] = getattr(api, self._name)
        return function if namespace is None else MethodType(function, namespace._frame)


class Namespace:
    """The estimators, with this frame as their source."""

    def __init__(self, frame: pl.DataFrame | pl.LazyFrame) -> None:
        self._frame = frame

    ols = _Estimator()
    tsls = _Estimator()
    liml = _Estimator()
    gmm = _Estimator()
    cue = _Estimator()
    first_stage = _Estimator()
    sureg = _Estimator()
    suregub = _Estimator()
    reg3 = _Estimator()
    probit = _Estimator()
    moments = _Estimator()


def register() -> None:
    # polars' own registration caches the namespace on the frame, and that cycle would keep a
    # large frame in memory after its last use.
    for frame_class in (pl.DataFrame, pl.LazyFrame):
        frame_class.iv = property(Namespace)  # type: ignore[union-attr]
