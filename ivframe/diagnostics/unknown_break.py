"""Tests for one break at an unknown date (Andrews 1993; Andrews and Ploberger 1994).

Null: the coefficients never change. With W the statistic of a known break at each candidate date,
the tests are max W, mean W and ln mean exp(W / 2).

The regression on either side of a date needs only the cross products up to it. Its residual is a
combination of the columns, so its scores are combinations of those same products, and their
covariance follows from that of the products. One ordered scan thus serves every date.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ivframe.arrays import Booleans, Floats
from ivframe.diagnostics.break_p_values import (
    MOST_RESTRICTIONS,
    break_p_value,
    critical_value,
    equivalent_trim,
)
from ivframe.diagnostics.known_breaks import has_likelihood
from ivframe.engine import Product, Running, running_sums
from ivframe.errors import DataError, counted
from ivframe.estimators import Solved, TabulatedTest, Test
from ivframe.estimators.coefficients import small_sample_factor
from ivframe.journal import Journal

# Regressors, instruments and the outcome. The cost of a date grows with their fourth power,
# or with their cube if the errors are unadjusted.
_MOST_COLUMNS, _MOST_COLUMNS_UNADJUSTED = 45, 150
_ZERO_EIGENVALUE = 1e-11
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
    """The parameters are the coefficients before the date, and then the tested ones' changes."""

    def __init__(self, solved: Solved, trim: float, tested: list[int]) -> None:
        self._problem = problem = solved.problem
        self._n, self._rank, k = problem.sample.nobs, len(problem.outcome), len(problem.terms)
        self.fewest = math.ceil(round(trim * self._n, 6))
        self._check_size(solved, len(tested))
        self._pairs = np.triu_indices(self._rank)
        changes = np.linalg.qr(problem.triangle[:, tested]).Q
        self._regressors = [
            problem.regressors @ np.column_stack([np.eye(k), change])
            for change in (np.zeros_like(changes), changes)
        ]
        self._changes, self._factor, clusters = slice(k, None), 1.0, None
        if not solved.vcov.is_unadjusted:
            products = Product(np.eye(self._rank), np.eye(self._rank))
            whole = solved.vcov.estimate(products, purpose="fourth moments")
            flat = np.ravel_multi_index(self._pairs, (self._rank, self._rank))
            self._whole, clusters = whole.matrix[np.ix_(flat, flat)], whole.clusters
        if solved.small:
            self._factor = small_sample_factor(self._n, k + len(tested), clusters)
        self.wald, self.lr = _Summary(), _Summary()
        self.first, self.last = math.inf, -math.inf
        self.peaks: dict[int, tuple[Any, float]] = {}

    def take(self, running: Running) -> None:
        counts = np.round(running.counts, 6)
        (dates,) = np.nonzero((counts >= self.fewest) & (counts <= self._n - self.fewest))
        if not len(dates):
            return
        self.first, self.last = min(self.first, counts[dates[0]]), counts[dates[-1]]
        wald, rss = self._statistics(running, slice(dates[0], dates[-1] + 1))
        stretches = (counts[dates] * _STRETCHES // self._n).astype(int)
        highest_first = np.argsort(-wald, kind="stable")
        found, firsts = np.unique(stretches[highest_first], return_index=True)
        for stretch, best in zip(found.tolist(), highest_first[firsts].tolist(), strict=True):
            if stretch not in self.peaks or wald[best] > self.peaks[stretch][1]:
                self.peaks[stretch] = (running.time(dates[best]), float(wald[best]))
        self.wald.add(wald)
        self.lr.add(-self._n * np.log(rss))

    def _statistics(self, running: Running, dates: slice) -> tuple[Floats, Floats]:
        def require(is_sound: Booleans, cause: str) -> None:
            if not is_sound.all():
                time = running.time(dates.start + int(is_sound.argmin()))
                raise DataError(
                    f"A break at {time} cannot be tested: {cause}. Test fewer coefficients with "
                    "terms=, or give a larger trim=."
                )

        outcome, (rows, columns) = self._problem.outcome, self._pairs
        before = np.empty((len(running.sums[dates]), self._rank, self._rank))
        before[:, rows, columns] = before[:, columns, rows] = running.sums[dates]
        grams = [before, np.eye(self._rank) - before]
        fitted = [self._fitted(*each) for each in zip(grams, self._regressors, strict=True)]
        regimes = list(zip(grams, fitted, self._regressors, strict=True))
        information = np.add(*(f.mT @ gram @ x for gram, f, x in regimes))
        require(
            _exceeds(information, _ZERO_EIGENVALUE * self._weakest * np.eye(information.shape[1])),
            "on one side of it a term is collinear or has no instrument",
        )
        inverse = np.linalg.inv(information)
        shift = np.matvec(
            inverse, np.add(*(np.vecmat(gram @ outcome, f) for gram, f, _ in regimes))
        )
        residuals = [outcome - shift @ x.T for x in self._regressors]
        rss = np.add(
            *(np.vecdot(u, np.matvec(g, u)) for u, g in zip(residuals, grams, strict=True))
        )
        require(rss > _ZERO_EIGENVALUE, "the fit with it is perfect")

        own = self._changes
        covariance = unadjusted = inverse[:, own, own] * (rss / self._n)[:, None, None]
        if running.within is not None and running.across is not None:
            early, late = (
                self._on_products(inverse[:, own] @ f.mT, u)
                for f, u in zip(fitted, residuals, strict=True)
            )
            gap = early - late
            cross = gap @ running.across[dates] @ late.mT
            covariance = gap @ running.within[dates] @ gap.mT + late @ self._whole @ late.mT
            covariance += cross + cross.mT
            require(
                _exceeds(covariance, 1e-9 * unadjusted),
                "the covariance of the changes is not positive definite, as with too few clusters",
            )
        weighted = np.linalg.solve(covariance, shift[:, own, None])[..., 0]
        return np.vecdot(shift[:, own], weighted) / self._factor, rss

    def _fitted(self, gram: Floats, regressors: Floats) -> Floats:
        """One regime's first stage, as coordinates."""
        problem, count = self._problem, self._problem.n_instruments
        if len(problem.terms) == problem.n_exogenous:
            return regressors
        inverse = np.linalg.pinv(gram[:, :count, :count], rtol=_ZERO_EIGENVALUE, hermitian=True)
        fitted: Floats = np.eye(self._rank, count) @ inverse @ gram[:, :count] @ regressors
        return fitted

    def _on_products(self, influence: Floats, residual: Floats) -> Floats:
        """Influence times residual, as weights on the distinct products of basis vectors."""
        rows, columns = self._pairs
        weights = influence[..., rows] * residual[:, None, columns]
        weights += (rows != columns) * influence[..., columns] * residual[:, None, rows]
        return weights

    @cached_property
    def _weakest(self) -> float:
        """The least information in the whole sample, against which a regime's is judged."""
        return float(np.linalg.svd(self._problem.first_stage, compute_uv=False)[-1] ** 2)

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


def _exceeds(matrices: Floats, floor: Floats) -> Booleans:
    """Whether each less `floor` is positive definite. Cholesky is quicker, but names no culprit."""
    try:
        return np.asarray(np.isfinite(np.linalg.cholesky(matrices - floor)[:, -1, -1]))
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(matrices - floor)[:, 0] > 0
