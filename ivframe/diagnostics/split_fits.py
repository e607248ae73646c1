"""The fit with a break, at many dates at once.

The regression on either side of a date needs only the cross products up to it. Its residual is a
combination of the columns, so its scores are combinations of those same products, and their
covariance follows from that of the products. One ordered scan thus serves every date.
"""

from functools import cached_property

import numpy as np

from ivframe.arrays import Booleans, Floats
from ivframe.engine import Product, RunningSums
from ivframe.errors import DataError
from ivframe.estimators import Solved
from ivframe.estimators.coefficients import small_sample_factor

_ZERO_EIGENVALUE = 1e-11


class SplitFits:
    """The fits with a break, at many dates at once.

    The parameters are the coefficients before the date, and then the tested ones' changes.
    """

    def __init__(self, solved: Solved, tested: list[int]) -> None:
        self._problem = problem = solved.problem
        self._n, self._rank, k = problem.sample.nobs, len(problem.outcome), len(problem.terms)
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

    def statistics(self, running: RunningSums, dates: slice) -> tuple[Floats, Floats]:
        """At each date, the Wald statistic, and the RSS as a share of least squares' without it."""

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
        return float(np.linalg.svd(self._problem.zx, compute_uv=False)[-1] ** 2)


def _exceeds(matrices: Floats, floor: Floats) -> Booleans:
    """Whether each less `floor` is positive definite. Cholesky is quicker, but names no culprit."""
    try:
        return np.asarray(np.isfinite(np.linalg.cholesky(matrices - floor)[:, -1, -1]))
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(matrices - floor)[:, 0] > 0
