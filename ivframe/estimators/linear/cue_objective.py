"""The CUE objective as a function of a direction, and the search for its least value.

Write the residual as W a, where W holds the regressors and the outcome. Then Z'u is linear in a
and S is quadratic, so one covariance of the products of Z and W gives J(a) = g' S^-1 g for every
a, with no further scan. J does not depend on the length of a, so the search is on the sphere,
where an infinite coefficient is an ordinary point that a descent can pass through.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ivframe.arrays import Floats
from ivframe.estimators.iteration import Iteration, Limits

_LONGEST_STEP = 0.5
_ROUNDING_OF_J = 1e-10


class CueObjective:
    """The CUE objective J as a function of a direction. Its methods take one direction to a row."""

    def __init__(self, cross_products: Floats, covariance: Floats) -> None:
        self.cross_products = cross_products
        self._moments, self.width = n, m = cross_products.shape
        self._blocks = covariance.reshape(n, m, n, m).transpose(1, 3, 0, 2).reshape(m * m, n * n)

    def covariances(self, directions: Floats) -> Floats:
        return (_pairs(directions) @ self._blocks).reshape(-1, self._moments, self._moments)

    def weights(self, directions: Floats) -> Floats:
        """S^-1, and NaN where S is not positive definite."""
        covariances = self.covariances(directions)
        try:
            np.linalg.cholesky(covariances)
            return np.linalg.inv(covariances).astype(np.float64)
        except np.linalg.LinAlgError:
            values, vectors = np.linalg.eigh(covariances)
            values = np.where(values > 0, values, np.nan)
            weights: Floats = (vectors / values[:, None, :]) @ vectors.mT
            return weights

    def values(self, directions: Floats) -> Floats:
        sums = directions @ self.cross_products.T
        return _valid(np.vecdot(sums, np.matvec(self.weights(directions), sums)))

    def derivatives(self, directions: Floats) -> tuple[Floats, Floats, Floats]:
        """J, its gradient and its Hessian."""
        n, m = self._moments, self.width
        weights = self.weights(directions)
        sums = directions @ self.cross_products.T
        multipliers = np.matvec(weights, sums)
        curvature = (_pairs(multipliers) @ self._blocks.T).reshape(-1, m, m)
        gradients = 2 * (multipliers @ self.cross_products - np.matvec(curvature, directions))
        halves = (directions @ self._blocks.reshape(m, -1)).reshape(-1, m, n, n)
        slopes = self.cross_products.T - np.matvec(halves + halves.mT, multipliers[:, None, :])
        hessians = 2 * (slopes @ weights @ slopes.mT - curvature)
        return _valid(np.vecdot(sums, multipliers)), gradients, hessians


@dataclass(frozen=True)
class Minimum:
    """The lowest point that a search found, and its steps on the way there."""

    direction: Floats
    value: float
    converged: bool
    steps: list[Iteration]


def minimise(objective: CueObjective, starts: Floats, limits: Limits) -> Minimum:
    """The lowest point that safeguarded Newton steps reach from any of `starts`.

    scipy's minimisers work on neither a sphere nor many starts at once.
    """
    points = _unit(starts)
    values, gradients, hessians = objective.derivatives(points)
    radii = np.full(len(points), _LONGEST_STEP)
    converged = np.zeros(len(points), dtype=bool)
    paths: list[list[Iteration]] = [[] for _ in points]
    active = np.flatnonzero(np.isfinite(values))
    for _ in range(limits.max_iter):
        if not len(active):
            break
        steps, sizes, is_convex = _newton_steps(points[active], gradients[active], hessians[active])
        converged[active] = is_convex & (sizes <= limits.tol)
        for start, size in zip(active, sizes.tolist(), strict=True):
            paths[start].append(Iteration(float(values[start]), size))

        lengths = np.linalg.norm(steps, axis=1)
        allowed = np.minimum(lengths, radii[active])
        trials = _unit(points[active] + steps * (allowed / np.maximum(lengths, 1e-300))[:, None])
        new_values, new_gradients, new_hessians = objective.derivatives(trials)
        better = new_values <= values[active] + _ROUNDING_OF_J * (1 + values[active])
        radii[active] = np.where(better, np.minimum(2 * radii[active], _LONGEST_STEP), allowed / 4)
        moved = active[better]
        points[moved], values[moved] = trials[better], new_values[better]
        gradients[moved], hessians[moved] = new_gradients[better], new_hessians[better]
        active = active[~converged[active]]

    # Among starts that reach the same height, prefer one that converged, and then the first.
    tied = values <= values.min() + 100 * _ROUNDING_OF_J * (1 + values.min())
    best = int(np.argmax(2 * tied + converged))
    return Minimum(points[best], float(values[best]), bool(converged[best]), paths[best])


def valleys(objective: CueObjective, strong: int) -> Floats:
    """A start in each valley of J over the directions that may be weakly identified.

    Those are all but the first `strong` coordinates, which get their GMM values.
    """
    weak = objective.width - strong
    grid = _spread_over_sphere(weak)
    points = np.hstack([np.zeros((len(grid), strong)), grid])
    weighted = objective.cross_products[:, :strong].T @ objective.weights(points)
    usable = np.isfinite(weighted).all(axis=(1, 2))
    normal = weighted[usable] @ objective.cross_products
    targets = np.matvec(normal, points[usable])[..., None]
    points[usable, :strong] = -np.linalg.solve(normal[..., :strong], targets)[..., 0]
    values = objective.values(points)

    count = min(2 * weak - 1, len(grid) - 1)
    neighbours = np.argpartition(-np.abs(grid @ grid.T), count, axis=1)[:, :count]
    is_valley = np.isfinite(values) & (values <= values[neighbours].min(axis=1, initial=np.inf))
    lowest_first = np.flatnonzero(is_valley)[np.argsort(values[is_valley])]
    return points[lowest_first[: 4 * weak]]


def _spread_over_sphere(dimensions: int) -> Floats:
    """Directions, of which a and -a are the same one. The seed makes every fit repeatable."""
    if dimensions == 1:
        return np.ones((1, 1))
    if dimensions == 2:
        angles = np.linspace(0, np.pi, 90, endpoint=False)
        return np.column_stack([np.cos(angles), np.sin(angles)])
    count = min(300 * (dimensions - 1), 1_500)
    return _unit(np.random.default_rng(0).normal(size=(count, dimensions)))


def _newton_steps(
    points: Floats, gradients: Floats, hessians: Floats
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Steps along the sphere, their sizes in standard errors, and whether J is convex there."""
    radial = points[:, :, None] * points[:, None, :]
    tangent = np.eye(points.shape[1]) - radial
    largest = np.abs(hessians).max(axis=(1, 2))[:, None] + 1e-300
    curvatures, axes = np.linalg.eigh(tangent @ hessians @ tangent + largest[..., None] * radial)
    slopes = np.vecmat(gradients, axes)
    # Where J curves down, the absolute value turns the step away from the peak.
    distances = slopes / np.maximum(np.abs(curvatures), 1e-15 * largest)
    sizes = np.sqrt(np.vecdot(slopes, distances) / 2)
    return -np.matvec(axes, distances), sizes, curvatures[:, 0] > 0


def _pairs(rows: Floats) -> Floats:
    return (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)


def _unit(rows: Floats) -> Floats:
    lengths: Floats = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / lengths


def _valid(values: Floats) -> Floats:
    return np.where(values >= 0, values, np.inf)
