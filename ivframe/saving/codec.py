"""Records to plain JSON and back. Only the declared type of a field decides what is built."""

from collections.abc import Mapping, Sequence
from dataclasses import is_dataclass
from enum import Enum
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np
import polars as pl

from ivframe.arrays import Floats
from ivframe.formula import (
    COMPARISONS,
    MISSING_TESTS,
    Call,
    Column,
    Expression,
    Level,
    Number,
    Text,
)
from ivframe.formula.expression import copies_of
from ivframe.formula.functions import TRANSFORMS
from ivframe.formula.limits import MAX_NESTING, MAX_OPERATIONS
from ivframe.saving.columns import decoded_frame, encoded_column
from ivframe.saving.format_1 import MEMBERS, RECORDS

_ARITIES = {
    **dict.fromkeys(["+", "-", "*", "/", "%", "^", "&", "|", *COMPARISONS], 2),
    **dict.fromkeys(["at_level", "total_by"], 2),
    **dict.fromkeys(["negative", "!", "usable", "holds", *TRANSFORMS, *MISSING_TESTS], 1),
}
# The library adds a few levels of its own around a user's expression.
_MOST_DEPTH, _MOST_COPIES = 2 * MAX_NESTING, 3 * MAX_OPERATIONS
MALFORMED = (ValueError, TypeError, LookupError, OverflowError, RecursionError)
_WORDS = {member: word for word, member in MEMBERS.items()}


def encoded(value: Any) -> Any:
    if value is None or type(value) in (str, int, float, bool):
        return value
    if isinstance(value, Column):
        return ["column", value.name, value.shift]
    if isinstance(value, Number | Text):
        return value.value
    if isinstance(value, Call):
        return [value.operator, *map(encoded, value.arguments)]
    kind: type = type(value)
    if _is_record(kind):
        found = {key: encoded(getattr(value, name)) for key, (name, _) in _fields(kind).items()}
        return list(found.values()) if RECORDS[kind].is_list else found
    if isinstance(value, np.ndarray):
        return {"shape": value.shape, "values": value.ravel().tolist()}
    if isinstance(value, pl.DataFrame):
        return [encoded_column(column) for column in value]
    if isinstance(value, Mapping):
        return {key: encoded(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(encoded, value))
    if isinstance(value, Enum):
        return _WORDS[value]
    return value.item() if isinstance(value, np.generic) else value


def decoded(data: Any, kind: Any) -> Any:
    """Raises one of `MALFORMED` if `data` is not of that `kind`."""
    origin, arguments = get_origin(kind), get_args(kind)
    if kind is Any:
        return data
    if kind == Expression:
        return _expression(data)
    if kind is pl.DataFrame:
        return decoded_frame(_of(data, list))
    if kind == Floats:
        return np.array(decoded(data["values"], list[float]), np.float64).reshape(data["shape"])
    if type(data) is int and kind in (Level, Level | None):
        return _level(data)
    if origin in (Union, UnionType):
        exact = [option for option in arguments if option is type(data)]
        return decoded(
            data, (exact or [option for option in arguments if option is not NoneType])[0]
        )
    if origin is Literal:
        return arguments[arguments.index(data)]
    if origin is dict:
        return {_of(key, str): decoded(each, arguments[1]) for key, each in _of(data, dict).items()}
    if origin in (list, Sequence) or (origin is tuple and arguments[-1] is ...):
        items = [decoded(each, arguments[0]) for each in _of(data, list)]
        return tuple(items) if origin is tuple else items
    if origin is tuple:
        return tuple(decoded(*pair) for pair in zip(_of(data, list), arguments, strict=True))
    if _is_record(kind):
        return _record(data, kind)
    if issubclass(kind, Enum):
        return MEMBERS[data]
    return float(data) if kind is float and type(data) is int else _of(data, kind)


def _record(data: Any, kind: type) -> Any:
    fields, keys = _fields(kind), RECORDS[kind]
    given = dict(zip(fields, _of(data, list), strict=True)) if keys.is_list else _of(data, dict)
    values = {**keys.optional, **given}
    if values.keys() != fields.keys():
        raise ValueError(f"the keys {list(given)}")
    return kind(**{name: decoded(values[key], hint) for key, (name, hint) in fields.items()})


def _is_record(kind: type) -> bool:
    """Whether it is a dataclass or a named tuple."""
    return is_dataclass(kind) or hasattr(kind, "_fields")


@cache
def _fields(kind: type) -> dict[str, tuple[str, Any]]:
    """The name and type of each key's field. A class that has drifted from the format raises."""
    hints, keys = get_type_hints(kind), RECORDS.get(kind)
    if keys is None:
        raise RuntimeError(f"saving/format_1.py has no keys for {kind.__name__}.")
    names = {key: keys.renamed.get(key, key) for key in (*keys.required.split(), *keys.optional)}
    if unmatched := sorted(hints.keys() ^ {*names.values(), *keys.derived}):
        raise RuntimeError(f"saving/format_1.py and {kind.__name__} disagree about {unmatched}.")
    return {key: (name, hints[name]) for key, name in names.items()}


def _expression(data: Any, depth: int = 0, copies: int = 1, outer: str = "") -> Expression:
    if isinstance(data, str):
        return Text(_of(data, str))
    if type(data) in (int, float):
        return Number(_level(data) if isinstance(data, int) else data)
    operator, *rest = _of(data, list)
    if operator == "column":
        return Column(*decoded(rest, tuple[str, int]))
    if _ARITIES[operator] != len(rest):
        raise ValueError(f"{operator} with {len(rest)} arguments")
    copies *= copies_of(operator, outer)
    if depth > _MOST_DEPTH or copies > _MOST_COPIES:
        raise ValueError("an expression past the limits")
    return Call(operator, tuple(_expression(each, depth + 1, copies, operator) for each in rest))


def _level(number: int) -> int:
    """Unlike a count, it may need more than 64 bits."""
    if number.bit_length() > 128:
        raise OverflowError(number)
    return number


def _of(data: Any, kind: type) -> Any:
    if type(data) is not kind:
        raise TypeError(f"{type(data).__name__} in place of {kind.__name__}")
    if isinstance(data, int) and data.bit_length() > 63:
        raise OverflowError(data)
    # JSON can spell half of a surrogate pair, which can be neither printed nor put in a frame.
    return data.encode(errors="replace").decode() if isinstance(data, str) else data
