"""Inverts the tests that are robust to weak instruments.

A set is sought over the angle whose tangent is the coefficient, so infinity is an ordinary point.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.special import chdtri

from ivframe.arrays import Floats
from ivframe.diagnostics.line_search import crossings, intervals, turning_points
from ivframe.diagnostics.weak_statistics import LEAST_SPREAD, Parts, RobustTests

Intervals = list[tuple[float, float]]

_QUARTER_TURN = np.pi / 2


def confidence_sets(tests: RobustTests, level: float) -> dict[str, Intervals]:
    """With one endogenous regressor, the values that each test does not reject."""
    k2, width = tests.form.slopes.shape
    if width > 2:
        return {}
    at, coefficient = _by_angle(tests)
    ends, size = (-_QUARTER_TURN, _QUARTER_TURN), 1 - level

    def score(angles: Floats) -> Floats:
        return at(angles).score[:, 0]

    turns = [*ends, *crossings(score, turning_points(score, *ends))]

    def k_at_most(limit: float) -> Intervals:
        def cleared(angles: Floats) -> Floats:
            """The same sign as K - limit, without K's narrow dip where AR is greatest."""
            parts = at(angles)
            return parts.score[:, 0] ** 2 - limit * parts.information[:, 0, 0]

        return intervals(lambda x: at(x).k - limit, [*turns, *turning_points(cleared, *ends)])

    def clr_margin(angles: Floats) -> Floats:
        return size - tests.clr_p_values(at(angles))

    def clr_set(low: float, high: float) -> Intervals:
        # The p-value has a corner where CLR is zero, at a turn, and no polynomial fits a corner.
        edges = sorted({low, high, *(x for x in turns if low < x < high)})
        points = [x for piece in pairwise(edges) for x in turning_points(clr_margin, *piece)]
        return intervals(clr_margin, [low, high, *points])

    most = tests.critical_ar(level)
    sets = {
        "anderson_rubin": intervals(lambda angles: at(angles).ar - most, turns),
        "kleibergen": k_at_most(float(chdtri(1, size))),
    }
    if tests.has_clr:
        # CLR is at least K, and its critical value at most that of AR.
        candidates = k_at_most(1.001 * float(chdtri(k2, size)))
        sets["clr"] = [found for candidate in candidates for found in clr_set(*candidate)]
    return {
        name: [(coefficient(a), coefficient(b)) for a, b in found] for name, found in sets.items()
    }


def _by_angle(tests: RobustTests) -> tuple[Callable[[Floats], Parts], Callable[[float], float]]:
    """Angles under which the null's residual keeps one length, so that all is smooth."""
    problem, (regressor, outcome) = tests.form.problem, tests.form.residuals.T
    spread = max(float(np.linalg.norm(regressor)), LEAST_SPREAD)
    centre = float(regressor @ outcome) / spread**2
    rest = max(float(np.linalg.norm(outcome - centre * regressor)), LEAST_SPREAD)
    axes = np.array([[-centre / rest, 1 / rest], [-1 / spread, 0.0]])

    def at(angles: Floats) -> Parts:
        cos, sin = np.cos(angles), np.sin(angles)
        nulls, across = np.column_stack([cos, sin]) @ axes, np.column_stack([-sin, cos]) @ axes
        return tests.parts(nulls, across[..., None])

    def coefficient(angle: float) -> float:
        tangent = np.copysign(np.inf, angle) if abs(angle) == _QUARTER_TURN else np.tan(angle)
        shift = centre + rest / spread * tangent
        return float((problem.ols[-1] + problem.scale * shift) / problem.triangle[-1, -1])

    # Nothing depends on the sign of an axis, and this one makes b rise with the angle.
    if problem.triangle[-1, -1] < 0:
        return lambda angles: at(-angles), lambda angle: coefficient(-angle)
    return at, coefficient
