"""How much of a column may be the rounding of numbers that were stored in single precision."""

from collections.abc import Mapping, Sequence

import numpy as np

from ivframe.arrays import EPSILON, Floats
from ivframe.engine.prepare.design import DesignColumn
from ivframe.engine.scan.row_totals import total_over_rows
from ivframe.engine.scan.runner import Scanner
from ivframe.formula import Column, apply, columns_in
from ivframe.formula.calculus import gradient
from ivframe.sources import ColumnType, Kind

# The largest relative error of one rounding.
_SINGLE = 2.0**-24
_PRECISIONS = {"float32": _SINGLE, "float": _SINGLE, "float16": 2.0**-11}


def precision_of(declared: ColumnType) -> float:
    """The largest relative error in a number of this type. Only floats have any."""
    if declared.kind is not Kind.FLOAT:
        return 0.0
    return _PRECISIONS.get(declared.name.lower(), EPSILON / 2)


def is_single_precision(declared: ColumnType) -> bool:
    """Whether it is a float with at most the digits of a Float32."""
    return precision_of(declared) >= _SINGLE


def precisions(columns: Sequence[DesignColumn], types: Mapping[str, ColumnType]) -> Floats:
    """For each column, that of the coarsest of the source's columns that it is computed from."""

    def coarsest(column: DesignColumn) -> float:
        inputs = (each for value in column.regressor.values for each in columns_in(value))
        return max((precision_of(types[each.name]) for each in inputs), default=0.0)

    return np.array(list(map(coarsest, columns)))


def measured_rounding(scanner: Scanner, positions: Sequence[int]) -> Floats:
    """The most that single precision adds to the length of each of these columns, from a scan.

    A term such as `I(a - b)` has the errors of its inputs, however small it is itself. An input
    is judged by its values too, since a Stata file's floats, among others, arrive as doubles.
    """
    types = scanner.layout.types
    parts = [
        (place, column, apply("*", apply("term", column), slope))
        for place, j in enumerate(positions)
        for column, slope in gradient(scanner.template.columns[j].regressor.expression).items()
        if types[column.name].kind is Kind.FLOAT
    ]
    if not parts:
        return np.zeros(len(positions))
    places, inputs, changes = zip(*parts, strict=True)
    extras = [*(apply("term", column) for column in inputs), *changes]
    totals = total_over_rows(scanner, 0, extras, [], _evidence, purpose="rounding of the columns")[
        ()
    ]
    squares, *counts = totals
    errors = [_error_in(column, types, *own) for column, *own in zip(inputs, *counts, strict=True)]
    lengths = np.sqrt(scanner.weight_scale * squares) * errors
    return np.bincount(places, lengths, len(positions)).astype(np.float64)


def _evidence(rows: Floats, weights: Floats) -> list[Floats]:
    """The squares of the changes, and how many inputs are each thing that `_error_in` asks."""
    values, changes = np.split(np.where(np.isfinite(rows), rows, 0.0), 2)
    sizes = np.abs(values)
    tests = [
        values.astype(np.float32) != values,
        values != np.floor(values),
        sizes >= 0.5 / _SINGLE,
        sizes > 1 / _SINGLE,
    ]
    return [changes**2 @ weights, *(test.sum(axis=1, dtype=np.float64) for test in tests)]


def _error_in(
    column: Column,
    types: Mapping[str, ColumnType],
    too_precise: float,
    fractional: float,
    too_large_for_fractions: float,
    too_large_for_integers: float,
) -> float:
    """Whole numbers are exact, unless they are so large that rounding would make them whole."""
    if is_single_precision(declared := types[column.name]):
        return precision_of(declared) if fractional or too_large_for_fractions else 0.0
    return _SINGLE if not too_precise and (fractional or too_large_for_integers) else 0.0
