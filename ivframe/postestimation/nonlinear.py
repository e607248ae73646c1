"""Row-level functions of the data and the coefficients, with delta-method standard errors."""

from collections.abc import Callable, Sequence

import numpy as np

from ivframe.arrays import Booleans, Floats
from ivframe.formula import Expression, Number, columns_in, derivative, evaluate, joined
from ivframe.formula.row_expressions import COEFFICIENT, INDEX, parse_row_expression
from ivframe.postestimation.inputs import Inputs, by_name
from ivframe.postestimation.predictions import Predictor, guards
from ivframe.postestimation.specification import Specification


class NonlinearPrediction:
    """A function of each row and the coefficients, as `predictnl` takes it.

    `inputs` are to be read for each row, and `at` turns them into estimates and errors.
    """

    def __init__(
        self,
        text: str,
        predictor: Predictor,
        choose: Callable[[str | None], Sequence[Specification]],
    ) -> None:
        self._coefficients, inputs = predictor.coefficients, Inputs()
        self._spread = predictor.coefficients.spread()
        parsed = parse_row_expression(text, predictor.coefficients.names)
        self._function = inputs.split_off(parsed, lambda c: c.name.startswith((COEFFICIENT, INDEX)))
        self._slopes = {c.name: derivative(self._function, c) for c in columns_in(self._function)}

        def read(equation: Specification) -> list[int]:
            """The regressors, and last whether the equation applies."""
            equation.require_no_effects("A standard error of xb")
            known = joined("*", guards(equation, predictor.panel) or [Number(1.0)])
            return list(map(inputs.position, [*(x.expression for x in equation.regressors), known]))

        self._indices = {
            name: [(each.part, read(each)) for each in choose(name.removeprefix(INDEX) or None)]
            for name in self._slopes
            if name.startswith(INDEX)
        }
        inputs.position(Number(0.0))  # so that there is always a column to give the rows
        self.inputs: list[Expression] = inputs.expressions

    def applying(self, values: Floats) -> list[Booleans]:
        """The rows of each equation behind the linear predictions."""
        each = (positions for equations in self._indices.values() for _, positions in equations)
        return [np.isfinite(values[:, positions[-1]]) for positions in each]

    def at(self, values: Floats) -> tuple[Floats, Floats]:
        """`values` has a row for each row of the data."""
        coefficients, designs = self._coefficients, {}
        known = by_name(values)
        for name, j in coefficients.names.positions.items():
            known[COEFFICIENT + name] = coefficients.values[j]
            if COEFFICIENT + name in self._slopes:
                designs[COEFFICIENT + name] = np.eye(1, len(coefficients.values), j)
        for name, equations in self._indices.items():
            design = designs[name] = np.zeros((len(values), len(coefficients.values)))
            applies = np.zeros(len(values), dtype=bool)
            for part, positions in equations:
                is_own = np.isfinite(values[:, positions]).all(axis=1)
                design[is_own, part], applies = (
                    values[:, positions[:-1]][is_own],
                    applies | is_own,
                )
            known[name] = np.where(applies, design @ coefficients.values, np.nan)

        estimates = evaluate(self._function, known) + np.zeros(len(values))
        gradients = np.zeros((len(values), len(coefficients.values)))
        with np.errstate(all="ignore"):
            for name, design in designs.items():
                if (slope := self._slopes[name]) is not None:
                    gradients += np.reshape(evaluate(slope, known), (-1, 1)) * design
            errors = np.linalg.norm(gradients @ self._spread, axis=1)
        is_defined = np.isfinite(estimates)
        errors[~(is_defined & np.isfinite(errors))] = np.nan
        return np.where(is_defined, estimates, np.nan), errors
