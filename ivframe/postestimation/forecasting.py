"""Solves fitted equations and identities jointly, period by period, by Newton's method.

Each equation is solved for the one current column on its left, so `log(y)` and `diff(y)` give y.
Path 0 has the estimates and no shocks. Any others draw normal coefficients and errors.
"""

from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ivframe.arrays import Booleans, Floats, Integers
from ivframe.errors import ConvergenceError, FormulaError, listing
from ivframe.estimators.matrices import semidefinite_root
from ivframe.formula import (
    Column,
    Expression,
    Number,
    apply,
    at_level,
    columns_in,
    derivative,
    evaluate,
    joined,
    substituted,
)
from ivframe.formula.row_expressions import parse_identity
from ivframe.postestimation.inputs import Inputs, by_name
from ivframe.postestimation.predictions import Predictor, guards

_MOST_STEPS, _MOST_HALVINGS = 100, 60
_TOLERANCE, _ROUNDING = 1e-10, 1e-14


@dataclass(frozen=True)
class FittedEquations:
    """One fit, and the covariance of its equations' errors."""

    predictor: Predictor
    sigma: Floats


@dataclass(frozen=True)
class Calendar:
    """The rows' `ticks` of time, `step` apart, their `panels` as numbers, and those to forecast."""

    ticks: Integers
    panels: Integers
    step: int
    is_wanted: Booleans


class ForecastModel:
    """A system of fitted equations and identities, to be solved period by period.

    `inputs` are to be read for each row. `unknowns` are the columns that it solves for. One that is
    not among the data's `columns` has no history.
    """

    def __init__(
        self, fits: Sequence[FittedEquations], identities: Sequence[str], columns: Container[str]
    ) -> None:
        self._fits, inputs = fits, Inputs()
        sides = [pair for n, fit in enumerate(fits) for pair in _sides(n, fit.predictor)]
        sides += map(parse_identity, identities)
        self.unknowns = [_solved_for(left) for left, _ in sides]
        if repeated := [name for name, count in Counter(self.unknowns).items() if count > 1]:
            raise FormulaError(
                f"More than one equation has {listing(repeated)} on its left. Rewrite one of them "
                "for another variable."
            )
        self._actual = [
            inputs.position(apply("term", Column(name)) if name in columns else Number(np.nan))
            for name in self.unknowns
        ]
        self._lags: dict[str, tuple[int, int]] = {}
        errors = [apply("-", left, right) for left, right in sides]
        self._errors = [
            substituted(inputs.split_off(e, self._is_own), self._renamed) for e in errors
        ]
        current = [Column(f"\0y {i} 0") for i in range(len(sides))]
        self._jacobian = [[derivative(e, y) or Number(0.0) for y in current] for e in self._errors]
        self.inputs = inputs.expressions

    def paths(
        self, values: Floats, calendar: Calendar, dynamic: bool, draws: "Draws"
    ) -> tuple[Floats, Floats]:
        """The actual values and the forecasts of the wanted rows, as [path, row, unknown]."""
        actual, (wanted,) = values[:, self._actual], np.nonzero(calendar.is_wanted)
        slots = np.cumsum(calendar.is_wanted) - 1
        solved = np.full((draws.paths, len(wanted), len(self.unknowns)), np.nan)
        row_at = {
            place: row
            for row, place in enumerate(
                zip(calendar.panels.tolist(), calendar.ticks.tolist(), strict=True)
            )
        }

        def earlier(rows: Integers, periods: int, is_solved: bool) -> Floats:
            ticks = (calendar.ticks[rows] - periods * calendar.step).tolist()
            found = np.array(
                [row_at.get(p, -1) for p in zip(calendar.panels[rows].tolist(), ticks, strict=True)]
            )
            known = np.where(found[:, None] >= 0, actual[found], np.nan)
            is_forecast = (found >= 0) & calendar.is_wanted[found] & is_solved
            return np.where(is_forecast[:, None], solved[:, slots[found]], known)

        coefficients = draws.coefficients(self._fits)
        order = wanted[np.argsort(calendar.ticks[wanted], kind="stable")]
        for rows in np.split(order, np.flatnonzero(np.diff(calendar.ticks[order])) + 1):
            known = by_name(values[rows])
            known |= {
                name: earlier(rows, lag, dynamic)[..., i] for name, (i, lag) in self._lags.items()
            }
            known |= coefficients | draws.errors(self._fits, len(rows))
            start = earlier(rows, 1, is_solved=True)
            solved[:, slots[rows]] = self._solve(known, np.where(np.isfinite(start), start, 1.0))
        return actual[wanted], solved

    def _solve(self, known: dict[str, Any], point: Floats) -> Floats:
        """NaN where an input is missing."""

        def at(expressions: Sequence[Expression], where: Floats) -> Floats:
            values = known | {f"\0y {i} 0": where[..., i] for i in range(where.shape[-1])}
            zero = np.zeros(where.shape[:-1])
            return np.stack([evaluate(each, values) + zero for each in expressions], axis=-1)

        errors = at(self._errors, point)
        is_known = np.asarray(np.isfinite(errors).all(axis=-1, keepdims=True))
        for _ in range(_MOST_STEPS):
            jacobian = np.stack([at(row, point) for row in self._jacobian], axis=-2)
            jacobian = np.where(is_known[..., None], jacobian, np.eye(point.shape[-1]))
            try:
                step = np.linalg.solve(jacobian, np.where(is_known, errors, 0.0)[..., None])[..., 0]
            except np.linalg.LinAlgError:
                break
            rounding = _ROUNDING * np.abs(point).max(axis=-1, keepdims=True)
            if (np.abs(step) <= _TOLERANCE * np.abs(point) + rounding).all():
                return np.where(is_known, point - step, np.nan)
            for _ in range(_MOST_HALVINGS):
                errors = at(self._errors, point - step)
                is_outside = is_known & ~np.isfinite(errors).all(axis=-1, keepdims=True)
                if not is_outside.any():
                    break
                step = np.where(is_outside, step / 2, step)
            point = point - step
        raise ConvergenceError(
            f"The equations for {listing(self.unknowns)} have no single solution in some period. "
            "Check the identities, and that no equation repeats the others."
        )

    def _is_own(self, column: Column) -> bool:
        return column.name in self.unknowns or column.name.startswith("\0")

    def _renamed(self, part: Expression) -> Expression | None:
        if not isinstance(part, Column) or part.name not in self.unknowns:
            return None
        if part.shift < 0:
            raise FormulaError(
                f"A lead of {part.name!r} cannot be solved for one period at a time."
            )
        number = self.unknowns.index(part.name)
        if part.shift:
            self._lags[f"\0y {number} {part.shift}"] = (number, part.shift)
        return Column(f"\0y {number} {part.shift}")


class Draws:
    """The random coefficients and errors of the simulated paths."""

    def __init__(self, simulations: int, uncertainty: str, seed: int | None) -> None:
        self.paths, self._uncertainty = 1 + simulations, uncertainty
        self._rng = np.random.default_rng(seed)

    def coefficients(self, fits: Sequence[FittedEquations]) -> dict[str, Floats]:
        found: dict[str, Floats] = {}
        for n, fit in enumerate(fits):
            fitted = fit.predictor.coefficients
            drawn = fitted.values + self._normal(fitted.spread(), 1, "coefficients")
            found |= {f"\0b {n} {j}": drawn[..., j] for j in range(len(fitted.values))}
        return found

    def errors(self, fits: Sequence[FittedEquations], rows: int) -> dict[str, Floats]:
        found: dict[str, Floats] = {}
        for n, fit in enumerate(fits):
            # The units of a long table share one draw, in which their errors are correlated.
            count = rows if fit.predictor.equations[0].unit is None else 1
            drawn = self._normal(semidefinite_root(fit.sigma), count, "residuals")
            found |= {f"\0u {n} {i}": drawn[..., i] for i in range(len(fit.sigma))}
        return found

    def _normal(self, root: Floats, rows: int, kind: str) -> Floats:
        drawn = np.zeros((self.paths, rows, len(root)))
        if self._uncertainty in (kind, "both"):
            drawn[1:] = self._rng.normal(size=(self.paths - 1, rows, root.shape[1])) @ root.T
        return drawn


def _sides(number: int, predictor: Predictor) -> list[tuple[Expression, Expression]]:
    sides, units = list[tuple[Expression, Expression]](), []
    for i, equation in enumerate(predictor.equations):
        terms = [
            apply("*", Column(f"\0b {number} {j}"), regressor.expression)
            for j, regressor in enumerate(equation.regressors, start=equation.first)
        ]
        right = joined("+", [*terms, Column(f"\0u {number} {i}")])
        known = guards(equation, predictor.panel)
        if equation.unit is None:
            sides.append((apply("term", equation.dependent), joined("*", [right, *known])))
        else:
            is_own = at_level(Column(str(predictor.panel)), equation.unit)
            units.append((apply("*", right, is_own), joined("*", known)))
    if units:
        rights, applies = zip(*units, strict=True)
        right = apply("*", joined("+", rights), joined("coalesce", applies))
        sides.append((apply("term", predictor.equations[0].dependent), right))
    return sides


def _solved_for(left: Expression) -> str:
    current = [column.name for column in columns_in(left) if not column.shift]
    if len(current) != 1:
        raise FormulaError(
            f"An equation has {listing(current) or 'no current column'} on its left, where a "
            "forecast needs exactly one. Compute that side as a column, and add an identity."
        )
    return current[0]
