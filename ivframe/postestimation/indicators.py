"""Reads a factor as one column of codes, however many expressions have an indicator of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ivframe import tuning
from ivframe.arrays import Floats, Integers
from ivframe.formula import Call, Expression, Number, apply, columns_in, joined
from ivframe.postestimation.combinations import in_blocks
from ivframe.postestimation.inputs import Inputs


@dataclass(frozen=True)
class CodedProducts:
    """A list of products of a number and some indicators, computed from the few that are `read`.

    `numbers` has the position among those of each one's number. `indicators` has a matrix for the
    first indicators, one for the second, and so on, whose rows are the expression, the position of
    the factor's codes, and the code.
    """

    read: list[Expression]
    numbers: Integers
    indicators: list[Integers]

    @classmethod
    def of(cls, expressions: Sequence[Expression]) -> "CodedProducts":
        numbers, positions = Inputs(), list[int]()
        factors, codes = Inputs(), dict[Expression, dict[Expression, int]]()
        layers: dict[int, list[tuple[int, int, int]]] = {}
        for row, expression in enumerate(expressions):
            parts = _multiplied(expression)
            others = [part for part in parts if not is_indicator(part)]
            positions.append(numbers.position(joined("*", others or [Number(1.0)])))
            for layer, part in enumerate(filter(is_indicator, parts)):
                assert isinstance(part, Call)
                own = codes.setdefault(factor := part.arguments[0], {})
                code = own.setdefault(part, len(own) + 1)
                layers.setdefault(layer, []).append((row, factors.position(factor), code))
        coded = [
            joined("+", [apply("*", Number(float(code)), part) for part, code in own.items()])
            for own in codes.values()
        ]
        return cls(
            [*coded, *numbers.expressions],
            len(coded) + np.array(positions, np.int64),
            [np.transpose(layer) for layer in layers.values()],
        )

    def blocks(
        self, values: Floats, weights: Floats, width: int = 0
    ) -> Iterator[tuple[Floats, Floats]]:
        """The expressions' values from those of `read`, with the weights, some rows at a time.

        The caller needs room for `width` more numbers in each row.
        """
        for rows in in_blocks(len(weights), len(self.numbers) + width, tuning.FEWEST_MARGIN_ROWS):
            yield self._products(values[:, rows]), weights[rows]

    def _products(self, values: Floats) -> Floats:
        products = values[self.numbers]
        for rows, factors, codes in self.indicators:
            found = values[factors]
            products[rows] *= np.where(np.isnan(found), np.nan, found == codes[:, None])
        return products


def is_indicator(part: Expression) -> bool:
    """Whether it is 1 at one level of a factor that varies by row."""
    return isinstance(part, Call) and part.operator == "at_level" and any(columns_in(part))


def _multiplied(expression: Expression) -> list[Expression]:
    if isinstance(expression, Call) and expression.operator == "*":
        return [part for argument in expression.arguments for part in _multiplied(argument)]
    return [expression]
