"""Predictive margins and average marginal effects, with delta-method standard errors.

This turns what is asked into cells, which `margin_cells` adds up. The regressors are taken as
given, as in Stata.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product, starmap
from typing import Any

import numpy as np

from ivframe.arrays import Floats
from ivframe.engine import RowFunction
from ivframe.errors import DataError, NotApplicableError
from ivframe.formula import (
    Call,
    Column,
    Expression,
    Number,
    columns_in,
    derivative,
    substituted,
    walk,
)
from ivframe.formula.specification import as_literal
from ivframe.journal import Journal
from ivframe.postestimation.combinations import Combined, combined, in_blocks
from ivframe.postestimation.indicators import CodedProducts, is_indicator
from ivframe.postestimation.inputs import Inputs
from ivframe.postestimation.margin_cells import MarginCell, MarginRow, MarginTotals, response_of
from ivframe.postestimation.predictions import Asked, Predictor, estimable_part
from ivframe.postestimation.scenarios import Fixed, Vocabulary, with_fixed
from ivframe.postestimation.specification import Specification, side_by_side

TotalsScan = Callable[
    [Sequence[Expression], Sequence[str], RowFunction], dict[tuple[Any, ...], list[Floats]]
]
Constants = Callable[[Sequence[Expression]], list[float]]

_ZERO = Number(0.0)


class Margins:
    """The margins that one call asks for, gathered so that they share their scan."""

    def __init__(
        self,
        predictor: Predictor,
        equation: Specification,
        vocabulary: Callable[[Specification], Vocabulary],
        wanted: Asked,
        journal: Journal,
    ) -> None:
        equations = predictor.averaged(wanted, equation)
        self._equation = joint = side_by_side(equations)
        self._coefficients, self._wanted = predictor.coefficients, wanted
        self._vocabulary = vocabulary(joint)
        self._journal, self._inputs, self._rows = journal, Inputs(), list[MarginRow]()
        regressors = [*joint.regressors, *(alias.regressor for alias in joint.aliases)]
        self._columns = [regressor.expression for regressor in regressors]
        self._response = response_of(predictor, equations, wanted, equation.rmse)

    def ask(self, factors: Sequence[str], at: object, dydx: Sequence[str]) -> None:
        vocabulary = self._vocabulary
        if not dydx or self._wanted.statistic != "xb":
            self._equation.require_no_effects(
                "This margin", "dydx= of 'xb' and contrast() do not. "
            )
        levels: list[tuple[str, dict[str, Any], Fixed]] = [] if factors else [("margin", {}, {})]
        for codings in map(vocabulary.factors, factors):
            for labels in product(*(coding.levels for coding in codings)):
                pairs = list(zip(codings, labels, strict=True))
                name = ":".join(f"{coding.label}[{label}]" for coding, label in pairs)
                fixed = {coding.expression: as_literal(coding.levels[x]) for coding, x in pairs}
                levels.append((name, {coding.label: label for coding, label in pairs}, fixed))
        effects = [
            each for name in dydx for each in (vocabulary.everything if name == "*" else [name])
        ]
        for effect, (shown, given), (term, labels_shown, own) in product(
            effects or [""], vocabulary.settings(at), levels
        ):
            if given.keys() & own.keys():
                raise NotApplicableError("A factor cannot be both varied and fixed by at=.")
            setting, everything = shown | labels_shown, given | own
            if effect:
                self._add_effect(effect, setting, everything)
            else:
                self._rows.append(
                    MarginRow(term, setting, self._cell(self._columns, None, everything))
                )
        if not self._rows or (dydx and not effects):
            raise NotApplicableError("dydx= names nothing that varies in the sample.")

    def results(
        self, over: Sequence[str], at_means: bool, scan: TotalsScan, constants: Constants
    ) -> tuple[Combined, list[dict[str, Any]]]:
        """The estimates, and the setting of each."""
        inputs = self._inputs.expressions
        read = _parts_to_average(inputs) if at_means else [e for e in inputs if columns_in(e)]
        unread = [] if at_means else [i for i, e in enumerate(inputs) if not columns_in(e)]
        known = dict(zip(unread, constants([inputs[i] for i in unread]), strict=True))
        totals = MarginTotals(self._response, self._rows, len(inputs), known)
        # What is linear in the inputs needs only their means.
        needs_rows = not at_means and self._wanted.statistic != "xb"
        width = len(self._columns)
        means = _means_by_group(scan, read, over, totals if needs_rows else np.matmul, width)
        table = np.empty((len(self._rows), len(means), 1 + len(self._columns)))
        for number, mean in enumerate(means.values()):
            if at_means:
                fixed = dict(zip(read, map(Number, mean.tolist()), strict=True))
                mean = np.array(constants([substituted(each, fixed.get) for each in inputs]))
            table[:, number] = mean if needs_rows else totals(mean[:, None], np.ones(1))
        settings = [
            row.setting | dict(zip(over, g, strict=True)) for row in self._rows for g in means
        ]
        terms = [row.term for row in self._rows for _ in means]
        return self._combined(terms, table.reshape(len(terms), -1)), settings

    def _combined(self, terms: list[str], table: Floats) -> Combined:
        if not (is_finite := np.isfinite(table).all(axis=1)).all():
            raise DataError(
                f"The margin {terms[int(is_finite.argmin())]!r} is not defined in every row of the "
                "sample, as with the log of zero or a missing bound. Change at= or the bounds."
            )
        blocks = (
            (table[rows, 0], estimable_part(table[rows, 1:], self._equation))
            for rows in in_blocks(len(table), table.shape[1] + len(self._coefficients.values))
        )
        found = combined(self._coefficients, terms, blocks, self._equation.part)
        if np.isnan(found.values).any():
            self._journal.warn(
                "Some margins are null: they depend on an empty cell or an omitted term, so the "
                "data do not determine them."
            )
        return found

    def _add_effect(self, name: str, setting: dict[str, Any], fixed: Fixed) -> None:
        variable = self._vocabulary.variable(name)
        self._vocabulary.require_unabsorbed(name, variable)
        if coding := self._vocabulary.coding(variable):
            cells = {
                label: self._cell(self._columns, None, {**fixed, variable: as_literal(level)})
                for label, level in coding.levels.items()
            }
            base = cells.pop(coding.base)
            self._rows += [
                MarginRow(f"{coding.label}[{x}]", setting, c, base) for x, c in cells.items()
            ]
            return
        slopes = [derivative(column, variable) for column in self._columns]
        if not any(slopes):
            raise NotApplicableError(
                f"{name!r} enters the model only through steps, so it has no derivative. Compare "
                "margins with at=, or enter it as a factor."
            )
        if any(_is_step_in(node, variable) for column in self._columns for node in walk(column)):
            self._journal.warn(f"The derivative in {name!r} leaves out the jumps of its steps.")
        cell = self._cell(self._columns, [slope or _ZERO for slope in slopes], fixed)
        self._rows.append(MarginRow(name, setting, cell))

    def _cell(
        self, columns: list[Expression], slopes: list[Expression] | None, fixed: Fixed
    ) -> MarginCell:
        def positions(expressions: Sequence[Expression]) -> list[int]:
            return [self._inputs.position(with_fixed(each, dict(fixed))) for each in expressions]

        if slopes and self._wanted.statistic == "xb":
            columns = [_ZERO] * len(columns)  # the derivative of the index does not need them
        bounds = [self._wanted.lower or _ZERO, self._wanted.upper or _ZERO]
        return MarginCell(
            positions(columns), positions(slopes) if slopes else None, positions(bounds)
        )


def _means_by_group(
    scan: TotalsScan,
    read: Sequence[Expression],
    over: Sequence[str],
    total: Callable[[Floats, Floats], Floats],
    width: int,
) -> dict[tuple[Any, ...], Floats]:
    """In order of the groups. `total` takes the values of `read` in some rows, and the weights.

    It needs room for `width` more numbers for each row.
    """
    products = CodedProducts.of(read)

    def term(values: Floats, weights: Floats) -> list[Floats]:
        parts = starmap(total, products.blocks(values, weights, width))
        return [reduce(np.add, parts), np.array(weights.sum())]

    totals = scan(products.read, over, term)
    if not totals:
        raise DataError("No row of the sample has a value in over=.")
    return {group: np.divide(*totals[group]) for group in sorted(totals)}


def _is_step_in(node: Expression, variable: Expression) -> bool:
    is_step = isinstance(node, Call) and derivative(node, variable) is None
    return is_step and variable in walk(node)


def _parts_to_average(inputs: Sequence[Expression]) -> list[Expression]:
    """Each column and each level's indicator, so that a square is that of the mean."""
    parts: dict[Expression, None] = {}

    def note(part: Expression) -> Expression | None:
        if not (is_indicator(part) or isinstance(part, Column)):
            return None
        parts[part] = None
        return part

    for expression in inputs:
        substituted(expression, note)
    return list(parts)
