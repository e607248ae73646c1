"""Finds every interval on which a smooth function is not positive.

Between two of its turning points a function crosses zero at most once. The turning points come
from Chebyshev interpolants, on pieces that are halved until each is resolved, and the crossings
from Brent's method on the function itself. No fixed grid is involved.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise

import numpy as np
from numpy.polynomial import Chebyshev

from ivframe.arrays import Floats

Function = Callable[[Floats], Floats]

_DEGREE, _RESOLVED, _MOST_PIECES = 48, 1e-9, 200


def turning_points(function: Function, low: float, high: float) -> list[float]:
    """Points from `low` to `high` between which `function` is monotone."""
    points, pieces, count = [low, high], [(low, high)], 0
    while pieces:
        start, end = pieces.pop(0)
        series, count = Chebyshev.interpolate(function, _DEGREE, domain=[start, end]), count + 1
        sizes = np.abs(series.coef)
        if sizes[-4:].max() > _RESOLVED * sizes.max() and count < _MOST_PIECES:
            points.append(middle := (start + end) / 2)
            pieces += [(start, middle), (middle, end)]
        elif np.isfinite(sizes).all():
            # A root that is nearly real may be a turn that rounding moved; a spare point is free.
            roots = series.trim(1e-13 * sizes.max()).deriv().roots()
            near = roots[np.abs(roots.imag) < 1e-3 * (end - start)].real
            points += near[(start < near) & (near < end)].tolist()
    return sorted(set(points))


def crossings(function: Function, points: Iterable[float]) -> list[float]:
    """Where `function` changes sign, given `points` between which it does so at most once."""
    from scipy.optimize import brentq

    def at(x: float) -> float:
        return float(function(np.array([x]))[0])

    is_inside = {point: at(point) <= 0 for point in sorted(points)}
    return [
        float(brentq(at, a, b, xtol=1e-300, maxiter=500, disp=False))
        for a, b in pairwise(is_inside)
        if is_inside[a] != is_inside[b]
    ]


def intervals(function: Function, points: Iterable[float]) -> list[tuple[float, float]]:
    """Where `function` is not positive, from the first of `points` to the last."""
    first, *_, last = points = sorted(points)
    edges = [first] if function(np.array([first]))[0] <= 0 else []
    edges += crossings(function, points)
    edges += [last] * (len(edges) % 2)
    return list(zip(edges[::2], edges[1::2], strict=True))
