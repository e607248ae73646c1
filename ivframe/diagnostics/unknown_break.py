"""Tests for one break at an unknown date (Andrews 1993; Andrews and Ploberger 1994).

Null: the coefficients never change. With W the statistic of a known break at each candidate date,
the tests are max W, mean W and ln mean exp(W / 2).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ivframe.arrays import Floats
from ivframe.diagnostics.break_p_values import (
    MOST_RESTRICTIONS,
    break_p_value,
    critical_value,
    equivalent_trim,
)
from ivframe.diagnostics.known_breaks import has_likelihood
from ivframe.diagnostics.split_fits import SplitFits
from ivframe.engine import RunningSums, running_sums
from ivframe.errors import DataError, counted
from ivframe.estimators import Solved, TabulatedTest, Test
from ivframe.journal import Journal

# Regressors, instruments and the outcome. The cost of a date grows with their fourth power,
# or with their cube if the errors are unadjusted.
_MOST_COLUMNS, _MOST_COLUMNS_UNADJUSTED = 45, 150
_STRETCHES = 1_000


@dataclass(frozen=True)
class Path:
    """The time and Wald statistic of the peak in each stretch of the sample."""

    peaks: list[tuple[Any, float]]
    df: int
    trim: float

    @property
    def critical(self) -> float | None:
        return critical_value(self.df, self.trim) if self.df <= MOST_RESTRICTIONS else None

    @property
    def break_at(self) -> Any:
        return max(self.peaks, key=lambda peak: peak[1])[0]


@dataclass
class _Summary:
    """The running maximum, mean and exponential mean of the statistics at each break date."""

    count: int = 0
    total: float = 0.0
    log_total: float = -math.inf
    greatest: float = -math.inf

    def add(self, statistics: Floats) -> None:
        self.count += len(statistics)
        self.total += float(statistics.sum())
        self.log_total = float(np.logaddexp(self.log_total, logsumexp(statistics / 2)))
        self.greatest = max(self.greatest, float(statistics.max()))

    def values(self) -> dict[str, float]:
        mean_exp = self.log_total - math.log(self.count)
        return {"sup": self.greatest, "ave": self.total / self.count, "exp": mean_exp}


def unknown_break(
    solved: Solved, trim: float, tested: list[int], journal: Journal
) -> tuple[dict[str, Test | float], Path]:
    search = _Search(solved, trim, tested)
    running_sums(solved.problem.sample, solved.vcov.groupings, search.take)
    if not search.wald.count:
        raise DataError(
            f"No time splits the sample with at least {search.fewest:,} observations on each "
            "side. Give a smaller trim=."
        )
    journal.note(f"{counted(search.wald.count, 'candidate date')}, trimming {100 * trim:g}%.")
    n, df = solved.problem.sample.nobs, len(tested)
    realised = equivalent_trim(search.first / n, search.last / n)
    if df > MOST_RESTRICTIONS:
        journal.note(f"P-values are tabulated for at most {MOST_RESTRICTIONS} coefficients.")
    summaries = {"wald": search.wald, **({"lr": search.lr} if has_likelihood(solved) else {})}
    tests: dict[str, Test | float] = {
        f"{kind}_{name}": TabulatedTest(value, df, None, break_p_value(kind, value, df, realised))
        if df <= MOST_RESTRICTIONS
        else value
        for name, summary in summaries.items()
        for kind, value in summary.values().items()
    }
    return tests, Path(list(search.peaks.values()), df, realised)


class _Search:
    """A search that takes the candidate dates as they come, and keeps only their summaries."""

    def __init__(self, solved: Solved, trim: float, tested: list[int]) -> None:
        self._problem = problem = solved.problem
        self._n, self._rank = problem.sample.nobs, len(problem.outcome)
        self.fewest = math.ceil(round(trim * self._n, 6))
        self._check_size(solved, len(tested))
        self._fits = SplitFits(solved, tested)
        self.wald, self.lr = _Summary(), _Summary()
        self.first, self.last = math.inf, -math.inf
        self.peaks: dict[int, tuple[Any, float]] = {}

    def take(self, running: RunningSums) -> None:
        counts = np.round(running.counts, 6)
        (dates,) = np.nonzero((counts >= self.fewest) & (counts <= self._n - self.fewest))
        if not len(dates):
            return
        self.first, self.last = min(self.first, counts[dates[0]]), counts[dates[-1]]
        wald, rss = self._fits.statistics(running, slice(dates[0], dates[-1] + 1))
        stretches = (counts[dates] * _STRETCHES // self._n).astype(int)
        highest_first = np.argsort(-wald, kind="stable")
        found, firsts = np.unique(stretches[highest_first], return_index=True)
        for stretch, best in zip(found.tolist(), highest_first[firsts].tolist(), strict=True):
            if stretch not in self.peaks or wald[best] > self.peaks[stretch][1]:
                self.peaks[stretch] = (running.time(dates[best]), float(wald[best]))
        self.wald.add(wald)
        self.lr.add(-self._n * np.log(rss))

    def _check_size(self, solved: Solved, n_tested: int) -> None:
        most = _MOST_COLUMNS_UNADJUSTED if solved.vcov.is_unadjusted else _MOST_COLUMNS
        if self._rank > most:
            raise DataError(
                f"A search for a break takes at most {most} regressors and instruments, with the "
                f"outcome, and this model has {self._rank}. Give the date as at=."
            )
        needed = self._problem.n_instruments if self._problem.n_excluded else n_tested
        if self.fewest <= needed:
            raise DataError(
                f"The shortest regime would have {counted(self.fewest, 'observation')} for "
                f"{needed} coefficients. Give a larger trim=."
            )
