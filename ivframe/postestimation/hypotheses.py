"""Wald tests and combinations of coefficients, linear or not, by the delta method."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ivframe.arrays import Floats
from ivframe.errors import DataError
from ivframe.estimators import Coefficients, Test
from ivframe.estimators.restrictions import RowSpace, linearised
from ivframe.formula import Hypothesis, parse_combination, parse_hypotheses
from ivframe.postestimation.combinations import Combined, combined

_NEWTON_STEPS = 30
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Tested:
    """A Wald test of several hypotheses.

    `gradients` has a row for each hypothesis `kept`. The `dropped` ones follow from those.
    """

    wald: Test
    kept: list[str]
    dropped: list[str]
    gradients: Floats


def joint_test(coefficients: Coefficients, texts: Sequence[str]) -> Tested:
    hypotheses = parse_hypotheses(texts, coefficients.names)
    rows = _at_estimates(hypotheses, coefficients)
    kept = _independent(hypotheses, coefficients)
    if not kept:
        raise hypotheses[0].place.error(
            "There is nothing to test: this holds whatever the data, or by the fit's constraints."
        )
    wald = coefficients.wald(rows[kept, :-1], rows[kept, -1])
    if wald is None:
        raise DataError(
            "These hypotheses cannot be tested together: their covariance is not positive "
            "definite, as with more of them than clusters, a dummy for one row or one cluster, or "
            "a perfect fit. Test fewer of them, or use another covariance."
        )
    dropped = [each.text for position, each in enumerate(hypotheses) if position not in kept]
    return Tested(wald, [hypotheses[i].text for i in kept], dropped, rows[kept, :-1])


def combine(coefficients: Coefficients, texts: Sequence[str], *, linear: bool) -> Combined:
    names = coefficients.names
    combinations = [parse_combination(text, names, linear=linear) for text in dict.fromkeys(texts)]
    rows = _at_estimates(combinations, coefficients)
    labels = [combination.text for combination in combinations]
    return combined(coefficients, labels, [(rows[:, -1], rows[:, :-1])], slice(None))


def _at_estimates(hypotheses: Sequence[Hypothesis], coefficients: Coefficients) -> Floats:
    rows = linearised(hypotheses, coefficients.names, coefficients.values)
    for hypothesis, row in zip(hypotheses, rows, strict=True):
        # The variance and the Wald statistic must be finite too.
        with np.errstate(all="ignore"):
            spread = np.hypot.reduce(row[:-1] @ coefficients.root, initial=0.0)
            squares = np.square([spread, row[-1] / spread if spread else 0.0])
        if not (np.isfinite(row).all() and np.isfinite(squares).all()):
            raise DataError(
                hypothesis.place.mark(
                    "This has no finite value or derivative at the estimates, as with the log of "
                    "a negative number, a division by zero or an overflow."
                )
            )
    return rows


def _independent(hypotheses: Sequence[Hypothesis], coefficients: Coefficients) -> list[int]:
    """The hypotheses that do not follow from the constraints and the ones before them."""
    kept, space = list[int](), RowSpace(coefficients.constraints)
    point, is_linear = np.zeros(len(coefficients.values)), True
    for position, hypothesis in enumerate(hypotheses):
        is_linear = is_linear and hypothesis.is_linear
        if not is_linear:
            # a / b = 1 and a = b have parallel gradients only where they hold.
            earlier = [hypotheses[i] for i in kept]
            point = _nearest_solution(earlier, coefficients)
            rows = _affine(earlier, coefficients, point)
            space = RowSpace(np.vstack([coefficients.constraints, rows]))
        (row,) = _affine([hypothesis], coefficients, point)
        if not np.isfinite(row).all() or (rest := space.add(row))[:-1].any():
            kept.append(position)
        elif abs(rest[-1]) > _ROUNDING * np.abs(row[:-1] * point).sum():
            raise hypothesis.place.error(
                "This contradicts itself, the hypotheses before it or the fit's constraints."
            )
    return kept


def _affine(hypotheses: Sequence[Hypothesis], coefficients: Coefficients, point: Floats) -> Floats:
    """The slopes and the constant of each tangent at `point`."""
    rows = linearised(hypotheses, coefficients.names, point)
    with np.errstate(all="ignore"):
        rows[:, -1] -= rows[:, :-1] @ point
    return rows


def _nearest_solution(hypotheses: Sequence[Hypothesis], coefficients: Coefficients) -> Floats:
    """A point near the estimates where they all hold, or the estimates if Newton finds none."""
    point, root = coefficients.values, coefficients.root
    for _ in range(_NEWTON_STEPS if hypotheses else 0):
        rows = linearised(hypotheses, coefficients.names, point)
        with np.errstate(all="ignore"):
            spread = rows[:, :-1] @ root
            scaled = (
                np.column_stack([spread, rows[:, -1]]) / np.hypot.reduce(spread, axis=1)[:, None]
            )
        if not np.isfinite(scaled).all():
            break
        step = np.linalg.lstsq(scaled[:, :-1], scaled[:, -1])[0]
        point = point - root @ step
        if np.linalg.norm(step) < _ROUNDING:
            return np.where(np.abs(point) < _ROUNDING * coefficients.errors, 0.0, point)
    return coefficients.values
