"""Applies a lag kernel to totals that arrive in time order, holding only the recent ones."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ivframe.arrays import Floats, Integers
from ivframe.engine.scan.spec import ExponentialTail, LagKernel

_BLOCK_ROWS = 128
_MOST_WEIGHTS = 2_000_000
# Up to this many, a convolution beats the product with a block of weights.
_PRODUCTS_PER_TOTAL = 32


class Smoother:
    """A filter that gives each total the weighted sum of itself and its series' earlier totals."""

    def __init__(self, kernel: LagKernel, width: int) -> None:
        self._kernel = kernel
        self._places: Integers = np.empty((0, 2), dtype=np.int64)
        self._totals: Floats = np.empty((0, width))
        self._distant = None if kernel.tail is None else _DistantPast(kernel.tail, width)
        self._last: tuple[Integers, Floats] | None = None

    def smooth(self, places: Integers, totals: Floats) -> Floats:
        """`places` has a row of (series, period) for each total, and goes on from the last call."""
        if self._distant is None and len(totals) > self._kernel.reach:
            slots = self._slots(np.concatenate([self._places, places]))
            if int(slots[-1]) * (self._kernel.reach + 1) <= _PRODUCTS_PER_TOTAL * len(totals):
                return self._convolved(slots, places, totals)
        smoothed, start = np.empty(totals.shape), 0
        while start < len(totals):
            count = min(_BLOCK_ROWS, 1 + _MOST_WEIGHTS // (1 + len(self._totals)))
            rows = slice(start, start + count)
            smoothed[rows] = self._block(places[rows], totals[rows])
            start += count
        return smoothed

    def _slots(self, places: Integers) -> Integers:
        """Positions on one line, where a new series or a long gap is just beyond the reach."""
        beyond = self._kernel.reach + 1
        new_series, gaps = np.diff(places, axis=0, prepend=places[:1]).T
        return np.cumsum(np.where(new_series != 0, beyond, np.minimum(gaps, beyond)))

    def _convolved(self, slots: Integers, new_places: Integers, new_totals: Floats) -> Floats:
        weights = self._kernel.one_sided(np.arange(self._kernel.reach + 1))
        totals = np.concatenate([self._totals, new_totals])
        line, smoothed = np.zeros(slots[-1] + 1), np.empty(new_totals.shape, order="F")
        for column, out in zip(totals.T, smoothed.T, strict=True):
            line[slots] = column
            out[:] = np.convolve(line, weights)[slots[len(self._totals) :]]
        self._places, self._totals = new_places[-len(weights) :], totals[-len(weights) :]
        return smoothed

    def _block(self, new_places: Integers, new_totals: Floats) -> Floats:
        places = np.concatenate([self._places, new_places])
        totals = np.concatenate([self._totals, new_totals])
        smoothed = self._weights(places - places[0], len(new_places)) @ totals

        series, period = places[-1]
        same_series = places[:, 0] == series
        recent = same_series & (period - places[:, 1] <= self._kernel.reach)
        self._places, self._totals = places[recent], totals[recent]
        if self._distant is not None:
            self._distant.add_to(smoothed, new_places)
            old = same_series & ~recent
            self._distant.absorb(series, period, places[old, 1], totals[old])
        return smoothed

    def _weights(self, places: Integers, new: int) -> Floats:
        """The weight of every total in each of the last `new`. Regular series repeat it."""
        if self._last and len(self._last[1]) == new and np.array_equal(self._last[0], places):
            return self._last[1]
        lags = places[-new:, 1, None] - places[:, 1]
        applies = (places[-new:, 0, None] == places[:, 0]) & (lags >= 0)
        lags *= applies
        if (longest := int(lags.max())) < lags.size:
            weights = self._kernel.one_sided(np.arange(longest + 1))[lags]
        else:
            weights = self._kernel.one_sided(lags)
        self._last = places, weights * applies
        return self._last[1]


class _DistantPast:
    """All totals beyond the kernel's reach, as one decaying sum for each exponential."""

    def __init__(self, tail: ExponentialTail, width: int) -> None:
        self._amplitudes = tail.amplitudes
        self._state = np.zeros((len(tail.rates), width), dtype=np.complex128)
        self._series: int | None = None
        self._period = 0

        @lru_cache(maxsize=4)
        def decay(lags: bytes) -> NDArray[np.complex128]:
            exponents = np.outer(np.frombuffer(lags, dtype=np.int64), tail.rates)
            return np.asarray(np.exp(-exponents), dtype=np.complex128)

        self._decay = decay

    def add_to(self, smoothed: Floats, places: Integers) -> None:
        rows = places[:, 0] == self._series
        if rows.any():
            lags = places[rows, 1] - self._period
            smoothed[rows] += (self._decay(lags.tobytes()) @ self._state).real

    def absorb(self, series: int, period: int, periods: Integers, totals: Floats) -> None:
        if series == self._series:
            self._state *= self._decay(np.int64(period - self._period).tobytes()).T
        else:
            self._state[:] = 0
        self._series, self._period = series, period
        decayed = self._decay((period - periods).tobytes()).T @ totals
        self._state += self._amplitudes[:, None] * decayed
