"""Dataclasses to plain JSON and back. Only the declared type of a field decides what is built."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np
import polars as pl

from ivframe.arrays import Floats
from ivframe.formula import COMPARISONS, Call, Column, Expression, Number, Text
from ivframe.saving.columns import decoded_column, encoded_column

_ARITIES = {
    **dict.fromkeys(["+", "-", "*", "/", "%", "^", "&", "|", *COMPARISONS], 2),
    **dict.fromkeys(["at_level", "total_by"], 2),
    **dict.fromkeys(["negative", "!", "log", "exp", "sqrt", "abs", "usable", "holds"], 1),
}


def encoded(value: Any) -> Any:
    if isinstance(value, Column):
        return ["column", value.name, value.shift]
    if isinstance(value, Number | Text):
        return value.value
    if isinstance(value, Call):
        return [value.operator, *map(encoded, value.arguments)]
    if is_dataclass(value):
        return {field.name: encoded(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, np.ndarray):
        return {"shape": value.shape, "values": value.ravel().tolist()}
    if isinstance(value, pl.DataFrame):
        return [encoded_column(column) for column in value]
    if isinstance(value, Mapping):
        return {key: encoded(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(encoded, value))
    if isinstance(value, Enum):
        return value.name
    return value.item() if isinstance(value, np.generic) else value


def decoded(data: Any, kind: Any) -> Any:
    """Raises `ValueError`, `TypeError` or `LookupError` if `data` is not of that `kind`."""
    origin, arguments = get_origin(kind), get_args(kind)
    if kind is Any:
        return data
    if kind == Expression:
        return _expression(data)
    if kind is pl.DataFrame:
        return pl.DataFrame(list(map(decoded_column, _of(data, list))))
    if kind == Floats:
        return np.array(decoded(data["values"], list[float]), np.float64).reshape(data["shape"])
    if origin in (Union, UnionType):
        exact = [option for option in arguments if option is type(data)]
        return decoded(
            data, (exact or [option for option in arguments if option is not NoneType])[0]
        )
    if origin is Literal:
        return arguments[arguments.index(data)]
    if origin is dict:
        return {key: decoded(each, arguments[1]) for key, each in _of(data, dict).items()}
    if origin in (list, Sequence) or (origin is tuple and arguments[-1] is ...):
        items = [decoded(each, arguments[0]) for each in _of(data, list)]
        return tuple(items) if origin is tuple else items
    if origin is tuple:
        return tuple(decoded(*pair) for pair in zip(_of(data, list), arguments, strict=True))
    if is_dataclass(kind) and isinstance(kind, type):
        return kind(
            **{name: decoded(each, _hints(kind)[name]) for name, each in _of(data, dict).items()}
        )
    if issubclass(kind, tuple):
        return kind(*decoded(data, list[float]))
    if issubclass(kind, Enum):
        return kind[data]
    return float(data) if kind is float and type(data) is int else _of(data, kind)


def _expression(data: Any) -> Expression:
    if type(data) in (str, int, float):
        return Text(data) if isinstance(data, str) else Number(data)
    operator, *rest = _of(data, list)
    if operator == "column":
        return Column(*decoded(rest, tuple[str, int]))
    if _ARITIES[operator] != len(rest):
        raise ValueError(f"{operator} with {len(rest)} arguments")
    return Call(operator, tuple(map(_expression, rest)))


def _of(data: Any, kind: type) -> Any:
    if type(data) is not kind:
        raise TypeError(f"{type(data).__name__} in place of {kind.__name__}")
    return data


@cache
def _hints(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)
