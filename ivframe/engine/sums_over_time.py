"""Sums over all the rows before each time, in one ordered scan and in flat memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl

from ivframe import tuning
from ivframe.arrays import Floats, Integers
from ivframe.engine.backends.capabilities import Capability
from ivframe.engine.sample import Sample
from ivframe.engine.scan.by_time import scan_by_time
from ivframe.engine.scan.plan import ScorePlan
from ivframe.engine.scan.results import TimedScores, added
from ivframe.engine.scan.spec import Grouping
from ivframe.errors import DataError

# Rows in a period from which a matrix product for each period beats one for each row.
_ROWS_FOR_A_PRODUCT = 4
# Of the sums by period that come from other machines (160 MB).
_MOST_PERIODS, _MOST_PERIOD_CELLS = 100_000, 20_000_000

_Periods = dict[Any, list[Floats]]


@dataclass(frozen=True)
class RunningSums:
    """The sums over the observations before each of some times.

    `counts` has the number of those observations. A score is a weighted product of two basis
    vectors, in the order of `np.triu_indices`, and `sums` totals them. `within` is the covariance
    of that total, and `across` its covariance with the total of all rows. Those two are None if
    there are no groupings.
    """

    time: Callable[[int], Any]
    counts: Floats
    sums: Floats
    within: Floats | None
    across: Floats | None


def running_sums(
    sample: Sample, groupings: Sequence[tuple[int, Grouping]], take: Callable[[RunningSums], None]
) -> None:
    """Hand the sums before each time to `take`, in order and a block of times at a time."""
    scanner, vectors = sample.scanner, sample.basis.combinations
    scanner.row_backend.check_times()
    plan = ScorePlan(scanner.template)
    operands = [plan.operand(np.sqrt(sample.weight_scale) * vector) for vector in vectors]
    plan.pairs += [(right, left) for i, left in enumerate(operands) for right in operands[i:]]
    counts_rows = sample.request.weights_count_rows
    accumulating = partial(_Accumulator, len(plan.pairs), bool(groupings), counts_rows)
    scan = partial(scan_by_time, scanner, plan.scores(False), groupings)
    if Capability.LOCAL_ROWS in sample.backend.capabilities:
        scan(accumulating(take).add, _joined)
    else:
        _take_in_order(scan(partial(_periods, accumulating), _joined), take)


def _periods(accumulating: Callable[..., "_Accumulator"], block: TimedScores) -> _Periods:
    periods: _Periods = {}
    for start, stop in pairwise([*_starts(block.times).tolist(), len(block.times)]):
        sums = accumulating(lambda _: None).total(block, slice(start, stop))
        periods = _joined(periods, {block.times[start]: sums})
    return periods


def _joined(ours: _Periods, theirs: _Periods) -> _Periods:
    for time, sums in theirs.items():
        ours[time] = added(ours.get(time, []), sums)
    size = sum(each.size for each in next(iter(ours.values()), []))
    if len(ours) > (most := min(_MOST_PERIODS, _MOST_PERIOD_CELLS // (size or 1))):
        raise DataError(
            f"On a cluster, the search for a break brings each period's sums here, and there "
            f"are more than {most:,} periods. Give the date as at=, or use coarser periods."
        )
    return ours


def _take_in_order(periods: _Periods, take: Callable[[RunningSums], None]) -> None:
    times = sorted(periods)
    befores = [
        np.cumulative_sum(np.array(each), axis=0, include_initial=True)
        for each in zip(*map(periods.pop, times), strict=True)
    ]
    step = 1 + tuning.RUNNING_SUM_BLOCK_CELLS // befores[-1][0].size
    for start in range(0, len(times), step):
        some = slice(start, min(start + step, len(times)))
        counts, sums, *outers = (each[some] for each in befores)
        within, across = outers if outers else (None, None)
        take(RunningSums(times[some].__getitem__, counts, sums, within, across))


def _starts(times: pl.Series) -> Integers:
    """Where each run of one time begins."""
    return np.flatnonzero(np.diff(times.rle_id().to_numpy().astype(np.int64), prepend=-1))


class _Accumulator:
    """The totals of all rows so far, from which the sums before each time follow."""

    def __init__(
        self, width: int, has_outer: bool, weights_count: bool, take: Callable[[RunningSums], None]
    ) -> None:
        self._has_outer, self._weights_count, self._take = has_outer, weights_count, take
        self._step = 1 + tuning.RUNNING_SUM_BLOCK_CELLS // (width**2 if has_outer else width)
        self._totals: dict[str, Floats] = {}
        self._last_time: Any = None

    def add(self, block: TimedScores) -> _Periods:
        """Take the next rows in time. Their sums are handed on at once, so none are returned."""
        times = block.times
        if times.is_empty():
            return {}
        is_new = np.zeros(len(times), dtype=bool)
        is_new[_starts(times)] = True
        is_new[0] = self._last_time is None or (times[:1] != self._last_time).item()
        self._last_time, starts = times[-1:], np.flatnonzero(is_new)
        for begin, end in pairwise([0, *starts[self._step :: self._step].tolist(), len(times)]):
            self._add(block, slice(begin, end), np.flatnonzero(is_new[begin:end]))
        return {}

    def total(self, block: TimedScores, rows: slice) -> list[Floats]:
        """The sums that `RunningSums` would have for a time after these rows."""
        sums = self._sums_before(block, rows, np.array([rows.stop - rows.start]))
        return [each[0] for each in sums if each is not None]

    def _add(self, block: TimedScores, rows: slice, starts: Integers) -> None:
        sums, times = self._sums_before(block, rows, starts), block.times[rows]
        if len(starts):
            self._take(RunningSums(lambda i: times[int(starts[i])], *sums))

    def _sums_before(
        self, block: TimedScores, rows: slice, starts: Integers
    ) -> tuple[Floats, Floats, Floats | None, Floats | None]:
        scores = block.scores[rows]
        counts = block.weights[rows] if self._weights_count else np.ones(len(scores))
        within = across = None
        if block.earlier is not None and block.partners is not None:
            half = self._outer_before("within", scores, block.earlier[rows], starts)
            within = half + half.mT
            across = self._outer_before("across", scores, block.partners[rows], starts)
        elif self._has_outer:
            # A row that counts twice adds its square twice, and not four times.
            within = across = self._outer_before("within", scores, scores / counts[:, None], starts)
        before = self._before("counts", counts, starts), self._before("sums", scores, starts)
        return *before, within, across

    def _outer_before(self, name: str, left: Floats, right: Floats, starts: Integers) -> Floats:
        if len(left) < _ROWS_FOR_A_PRODUCT * len(starts):
            return self._before(name, left[:, :, None] * right[:, None, :], starts)
        edges = pairwise([0, *starts.tolist(), len(left)])
        parts = np.array([left[a:b].T @ right[a:b] for a, b in edges])
        return self._before(name, parts, np.arange(1, len(parts)))

    def _before(self, name: str, parts: Floats, starts: Integers) -> Floats:
        """The total so far of everything ahead of each start."""
        running = np.cumulative_sum(parts, axis=0, include_initial=True)
        running += self._totals.get(name, 0.0)
        self._totals[name] = running[-1].copy()
        return running[starts]
