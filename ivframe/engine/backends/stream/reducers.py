"""Takes the totals of groups, a block at a time, to the sums that were asked for."""

import numpy as np

from ivframe.arrays import Floats, Integers
from ivframe.engine.backends.stream.smoothing import Smoother
from ivframe.engine.backends.stream.totals import GroupBlock
from ivframe.engine.scan.spec import Reduction


class Reducer:
    """The running sum of one `Reduction`, and the number of `groups` in it."""

    def __init__(self, reduction: Reduction, width: int) -> None:
        self._reduction, self.groups = reduction, 0
        self._total = np.zeros(() if reduction.fold else (reduction.width(width),) * 2)
        self._smoother = Smoother(reduction.lags, width) if reduction.lags else None
        self._places: Integers = np.empty((0, 2), dtype=np.int64)
        self._totals: Floats = np.empty((0, width))

    @property
    def total(self) -> Floats:
        return self._total + self._total.T if self._smoother else self._total

    def take(self, block: GroupBlock) -> None:
        totals, reduction = block.totals, self._reduction
        if not len(totals):
            return
        self.groups += len(totals)
        if reduction.fold:
            self._total = self._total + reduction.fold(block.keys(), totals)
        elif self._smoother:
            self._total += totals.T @ self._smoother.smooth(block.places, totals)
        else:
            vectors = totals if reduction.history is None else self._with_history(block)
            self._total += vectors.T @ vectors

    def _with_history(self, block: GroupBlock) -> Floats:
        """Each total that has all its lags, after a 1 and before them."""
        order = self._reduction.history or 0
        kept = slice(max(len(self._totals) - order, 0), None)
        places = self._places = np.vstack([self._places[kept], block.places])
        totals = self._totals = np.vstack([self._totals[kept], block.totals])
        now = np.arange(order, len(totals))
        now = now[(places[now] - places[now - order] == (0, order)).all(axis=1)]
        return np.column_stack(
            [np.ones(len(now)), *(totals[now - lag] for lag in range(order + 1))]
        )
