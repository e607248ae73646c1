"""Safeguarded Newton steps up a likelihood. Several ascents can share each scan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from ivframe.arrays import Floats
from ivframe.engine import SampleRows, Subsample
from ivframe.estimators.iteration import Iteration, Limits

# Of a unit diagonal: a smaller eigenvalue of the information is rounding.
_FLAT = 1e-14
# Steps as a share of the parameters: one that is not heading for an asymptote, and one lost in
# their rounding.
_SETTLED, _UNRESOLVED = 1e-6, 1e-13
# And one after which the likelihood and the Hessian are not worth a scan of the source.
_NOT_WORTH_A_SCAN = 1e-8
# The least mean information at which a loose tolerance cannot be hiding an asymptote.
_WELL_DETERMINED = 1e-2
_ROUNDING_OF_LOGLIK = 1e-12
_MOST_SHORTENINGS, _MOST_IDLE_STEPS = 25, 8


@dataclass(frozen=True)
class Evaluation:
    """A log-likelihood at one point. `information` is the negative of its Hessian."""

    loglik: float
    gradient: Floats
    information: Floats

    @property
    def units(self) -> Floats:
        """The factors that give the information a unit diagonal."""
        return np.sqrt(np.maximum(np.abs(np.diag(self.information)), 1e-200))


_Evaluation = TypeVar("_Evaluation", bound=Evaluation)


class Likelihood(Protocol[_Evaluation]):
    """A log-likelihood that is a weighted sum over rows. The last three methods have defaults.

    Its parameters should be of the order of 1, as those of standardised regressors are.
    """

    total_weight: float

    def sums(self, theta: Floats, values: Floats, weights: Floats) -> list[Floats]:
        """All that `evaluation` needs of some rows, which are the columns of `values`."""

    def evaluation(self, theta: Floats, sums: Sequence[Floats]) -> _Evaluation:
        """The likelihood and its derivatives, from the sums over all the rows."""

    def profiled(self, theta: Floats) -> Floats:
        """With the best value of each parameter that has one in closed form, given the others."""
        return theta

    def step_length(self, step: Floats) -> float:
        """As a multiple of the longest that is safe. A longer step is shortened to that."""
        return 0.0

    def is_identified(self, maximum: _Evaluation) -> bool:
        """False where the Hessian looks like that of a maximum, but the point is on a ridge."""
        return True


class Ascent(Generic[_Evaluation]):
    """The search for one likelihood's maximum, which wants it next at `trial`, until `is_over`.

    A `prior` of that precision on each parameter makes sure of a maximum, for a rough start.
    """

    def __init__(
        self, likelihood: Likelihood[_Evaluation], start: Floats, limits: Limits, prior: float = 0.0
    ) -> None:
        self.likelihood, self._limits, self._prior = likelihood, limits, prior
        self.theta = self.trial = start
        self.steps: list[Iteration] = []
        self._step: Floats = np.zeros(len(start))
        self.is_converged = self.is_stuck = False
        self._best: _Evaluation | None = None
        self._shortenings = self._idle_steps = 0

    @property
    def best(self) -> _Evaluation:
        assert self._best
        return self._best

    @property
    def is_over(self) -> bool:
        return self.is_converged or self.is_stuck or len(self.steps) >= self._limits.max_iter

    def take(self, found: _Evaluation, negligible: float) -> None:
        """A step that is a `negligible` share of the parameters is the last."""
        if self._prior:
            found = replace(
                found,
                loglik=found.loglik - self._prior * float(self.trial @ self.trial) / 2,
                gradient=found.gradient - self._prior * self.trial,
                information=found.information + self._prior * np.eye(len(self.trial)),
            )
        best = self._best
        floor = best.loglik - _ROUNDING_OF_LOGLIK * (1 + abs(best.loglik)) if best else -np.inf
        if found.loglik > floor and np.isfinite(found.information).all():
            self.theta, self._best, self._shortenings = self.trial, found, 0
            self._aim(found, negligible)
        else:
            self._shortenings += 1
            self.is_stuck = best is None or self._shortenings > _MOST_SHORTENINGS
        if not self.is_stuck:
            moved = self.theta + self._step / 3**self._shortenings
            self.trial = self.likelihood.profiled(moved)
        if self.is_converged and _share(self._step, self.theta) <= negligible:
            self.theta = self.trial

    def _aim(self, found: _Evaluation, negligible: float) -> None:
        """Where the likelihood is not concave, the step still goes uphill."""
        units = found.units
        values, vectors = np.linalg.eigh(found.information / np.outer(units, units))
        along = found.gradient / units @ vectors
        lengths = along / np.maximum(np.abs(values), _FLAT)
        step, change = vectors @ lengths / units, float(np.sqrt(along @ lengths))
        share = _share(step, self.theta)

        # Toward an asymptote the steps shrink in standard errors too, but only slowly.
        is_quick = bool(self.steps) and self._is_quadratic(change, found)
        is_small = change <= self._limits.tol or share <= negligible
        is_maximum = is_small and values[0] > _FLAT and (share <= _SETTLED or is_quick)
        self.is_converged = is_maximum and self.likelihood.is_identified(found)
        self._idle_steps = self._idle_steps + 1 if change <= Limits.tol else 0
        self.is_stuck = not self.is_converged and self._idle_steps > _MOST_IDLE_STEPS
        self.steps.append(Iteration(found.loglik, change))
        self._step = step / max(1.0, self.likelihood.step_length(step), share / 4)

    def _is_quadratic(self, change: float, found: Evaluation) -> bool:
        least = np.linalg.eigvalsh(found.information)[0] / self.likelihood.total_weight
        return bool(change < self.steps[-1].change / 10 and least > _WELL_DETERMINED)


def _share(step: Floats, theta: Floats) -> float:
    return float(np.max(np.abs(step) / (1 + np.abs(theta))))


def ascend(
    rows: SampleRows | Subsample,
    ascents: Sequence[Ascent[Any]],
    watch: Callable[[], None] = lambda: None,
) -> None:
    """One scan takes a step of each ascent that is not over. `watch` is called after each."""
    negligible = _UNRESOLVED if isinstance(rows, Subsample) else _NOT_WORTH_A_SCAN
    while active := [ascent for ascent in ascents if not ascent.is_over]:
        points = [(each.likelihood, each.trial) for each in active]
        totals = rows.total(partial(_sums, points), "Newton step")
        parts = iter(totals)
        with np.errstate(all="ignore"):
            for ascent, (likelihood, at) in zip(active, points, strict=True):
                sums = list(islice(parts, len(totals) // len(active)))
                ascent.take(likelihood.evaluation(at, sums), negligible)
        watch()


def _sums(
    points: Sequence[tuple[Likelihood[Any], Floats]], values: Floats, weights: Floats
) -> list[Floats]:
    return [part for likelihood, at in points for part in likelihood.sums(at, values, weights)]
