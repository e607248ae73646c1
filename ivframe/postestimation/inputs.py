"""Splits expressions into the parts that the engine reads and the parts that numpy computes."""

from collections.abc import Callable
from typing import Any

from ivframe.arrays import Floats
from ivframe.formula import Column, Expression, Number, Text, apply, columns_in, substituted


class Inputs:
    """The distinct expressions that the engine is to read, each named by its position."""

    def __init__(self) -> None:
        self._positions: dict[Expression, int] = {}

    @property
    def expressions(self) -> list[Expression]:
        return list(self._positions)

    def position(self, expression: Expression) -> int:
        return self._positions.setdefault(expression, len(self._positions))

    def split_off(self, expression: Expression, is_own: Callable[[Column], bool]) -> Expression:
        """With each largest part that has none of the caller's own columns turned into an input."""

        def replacement(part: Expression) -> Expression | None:
            if isinstance(part, Text):
                raise part.place.error("Text can only be compared with a column of text.")
            if isinstance(part, Number) or any(map(is_own, columns_in(part))):
                return None
            return Column(_name(self.position(apply("+", part, Number(0.0)))))

        return substituted(expression, replacement)


def by_name(values: Floats) -> dict[str, Any]:
    """A matrix with a column for each input, as `evaluate` takes it."""
    return {_name(position): column for position, column in enumerate(values.T)}


def _name(position: int) -> str:
    return f"\0input {position}"
