"""`frame.iv`, on polars DataFrames and LazyFrames."""

import sys
from collections.abc import Callable
from types import MethodType
from typing import Any

import polars as pl

from ivframe.catalogue import ESTIMATORS, declarations, estimator_named

_OTHER_FUNCTIONS = ("first_stage", "moments")


class Namespace:
    """The estimators, with this frame as their source. Each is imported once it is asked for."""

    def __init__(self, frame: pl.DataFrame | pl.LazyFrame) -> None:
        self._frame = frame

    def __getattr__(self, name: str) -> Callable[..., Any]:
        is_other = name in _OTHER_FUNCTIONS
        function = getattr(sys.modules["ivframe"], name) if is_other else estimator_named(name)
        if function is None:
            raise AttributeError(f"frame.iv has no attribute {name!r}")
        return MethodType(function, self._frame)

    def __dir__(self) -> list[str]:
        return [*{*declarations("api", "estimator"), *ESTIMATORS, *_OTHER_FUNCTIONS}]


def register() -> None:
    # polars' own registration caches the namespace on the frame, and that cycle would keep a
    # large frame in memory after its last use.
    for frame_class in (pl.DataFrame, pl.LazyFrame):
        frame_class.iv = property(Namespace)  # type: ignore[union-attr]
