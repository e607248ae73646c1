"""Checks one argument at a time: a switch, a number, a time or a list."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from numbers import Integral, Real
from typing import Any

import numpy as np

from ivframe.arrays import Floats
from ivframe.engine import TimeValue
from ivframe.errors import ArgumentError, OptionError, listing, suggestion
from ivframe.estimators import Limits
from ivframe.formula.limits import MAX_ENTRIES


def check_switch(name: str, value: object, *, optional: bool = False) -> None:
    if not (isinstance(value, bool | np.bool_) or (optional and value is None)):
        raise ArgumentError(f"{name}= takes True or False, not {value!r}.")


def check_number(name: str, value: object, *, least: float = -math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise OptionError(f"{name}= takes a finite number, not {value!r}.")
    if value < least:
        raise OptionError(f"{name}= cannot be less than {least:g}.")
    return float(value)


def limits(max_iter: object, tol: object) -> Limits:
    if max_iter is None:
        max_iter = Limits.max_iter
    if isinstance(max_iter, bool) or not isinstance(max_iter, Integral | int) or int(max_iter) < 1:
        raise OptionError(f"max_iter= takes a positive whole number, not {max_iter!r}.")
    return Limits(int(max_iter), Limits.tol if tol is None else check_number("tol", tol, least=0))


def starting_values(start: object) -> dict[str, float] | list[float] | None:
    if start is None:
        return None
    if isinstance(start, Mapping):
        return {name: check_number("start", value) for name, value in start.items()}
    if isinstance(start, str) or not isinstance(start, Iterable):
        raise ArgumentError("start= takes a dict of term to value, or one value for each term.")
    return [check_number("start", value) for value in listed("start=", start)]


def texts(taker: str, given: Iterable[object], *, optional: bool = False) -> list[str]:
    """Texts, each of which may have come alone or in a list."""
    found = listed(taker, (x for each in given if each is not None for x in listed(taker, each)))
    if not (found or optional) or not all(isinstance(text, str) for text in found):
        raise ArgumentError(f"{taker} takes one or more texts, such as 'a - b' or a term's name.")
    return list(map(str, found))


def names_in(option: str, given: object) -> list[str]:
    names = [] if given is None else listed(f"{option}=", given)
    if not all(isinstance(name, str) for name in names):
        raise ArgumentError(f"{option}= takes the names of columns. Add the column to the data.")
    return list(map(str, names))


def check_count(name: str, value: object, most: int | None = None) -> int:
    count = int(value) if isinstance(value, Integral) and not isinstance(value, bool) else -1
    if count < 0 or (most is not None and count > most):
        span = "up" if most is None else f"to {most}"
        raise OptionError(f"{name}= takes a whole number from 0 {span}, not {value!r}.")
    return count


def times(at: object, option: str = "at") -> list[TimeValue]:
    """In order, without repeats."""
    if at is None:
        return []
    given = [
        each.item() if isinstance(each, np.generic) else each for each in listed(f"{option}=", at)
    ]
    times: list[Any] = [t for t in given if isinstance(t, TimeValue) and not isinstance(t, bool)]
    with suppress(TypeError):  # times of different kinds have no order
        if (
            given
            and times == given
            and all(math.isfinite(t) for t in times if isinstance(t, float))
        ):
            return sorted(set(times))
    raise OptionError(f"{option}= takes a value of the time column, not {at!r}.")


def trimming(trim: object) -> float:
    if not 0 < (share := check_number("trim", trim)) < 0.5:
        raise OptionError(f"trim={trim!r} is not between 0 and 0.5. For 15%, give 0.15.")
    return share


def null_values(value: object, terms: Sequence[str]) -> Floats:
    if not isinstance(value, Mapping):
        return np.full(len(terms), check_number("value", value))
    for name in value:
        if name not in terms:
            hint = suggestion(name, terms)
            raise OptionError(f"value= names {name!r}, which is no endogenous regressor.{hint}")
    if missing := [term for term in terms if term not in value]:
        raise OptionError(
            f"The test is joint, so value= needs a number for {listing(missing)} too."
        )
    return np.array([check_number("value", value[term]) for term in terms])


def listed(taker: str, given: object) -> list[object]:
    """One thing or several, as a list."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [given]
    found = list(islice(given, MAX_ENTRIES + 1))
    if len(found) > MAX_ENTRIES:
        raise OptionError(f"{taker} has more than {MAX_ENTRIES:,} entries, the limit.")
    return found


def iteration_limits(
    iterate: bool, max_iter: int | None, tol: float | None, most: int = Limits.max_iter
) -> Limits | None:
    """None for the two-step estimator."""
    check_switch("iterate", iterate)
    if iterate:
        return limits(most if max_iter is None else max_iter, tol)
    if max_iter is not None or tol is not None:
        raise OptionError("Two steps are no iteration: max_iter= and tol= need iterate=True.")
    return None
