"""The k-class and two-step GMM for thousands of groups at once.

These are the formulas of `kclass`, `weighting` and `estimate` with a leading axis of groups, and
without their special cases. A group that might meet one is left out, to be fitted on its own.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ivframe.arrays import Booleans, Floats
from ivframe.covariance import Choice
from ivframe.covariance.cluster import FEW_CLUSTERS
from ivframe.engine import GroupSums
from ivframe.estimators.coefficients import Test, small_sample_factor
from ivframe.estimators.estimate import Statistics
from ivframe.estimators.fitting import Estimator
from ivframe.estimators.gmm import Gmm
from ivframe.estimators.kclass import KClass

# The least eigenvalue, on a unit diagonal, of a matrix that is inverted here.
_WELL_CONDITIONED = 1e-5
_ORDINARY_SQUARES = 1e60


@dataclass(frozen=True)
class Batch:
    """The fits of the groups that are `regular`. With `small`, tests are on `df_resid`."""

    regular: Booleans
    terms: list[str]
    values: Floats
    errors: Floats
    statistics: list[Statistics]
    small: bool


def can_batch(estimator: Estimator, vcov: Choice, wmatrix: Choice) -> bool:
    if isinstance(estimator, Gmm):
        return vcov == wmatrix and not (estimator.center or estimator.sandwich or estimator.limits)
    return isinstance(estimator, KClass) and estimator.kappa is None


class _Regularity:
    """Swaps a matrix that is not fit to invert for the identity, and remembers its group."""

    def __init__(self, regular: Booleans) -> None:
        self.regular = regular

    def checked(self, matrices: Any, units: Any = None) -> Any:
        units = np.diagonal(matrices, axis1=1, axis2=2) if units is None else units
        scaled = matrices / np.sqrt(units[:, :, None] * units[:, None, :])
        self.regular &= np.isfinite(scaled).all(axis=(1, 2))
        identity = np.eye(matrices.shape[1])
        scaled[~self.regular] = identity
        self.regular &= np.linalg.eigvalsh(scaled).min(axis=1, initial=1.0) > _WELL_CONDITIONED
        return np.where(self.regular[:, None, None], matrices, identity)


def fit_batch(sums: GroupSums, estimator: Estimator, vcov: Choice, small: bool) -> Batch:
    problems = _Problems(sums)
    fuller = estimator.fuller if isinstance(estimator, KClass) else None
    solutions = problems.k_class(fuller)
    if vcov != "unadjusted":
        solutions = problems.with_sandwich(solutions, is_gmm=isinstance(estimator, Gmm))
    if small:
        factors = small_sample_factor(sums.nobs, len(problems.terms), solutions.clusters)
        solutions = replace(solutions, covariance=solutions.covariance * factors[:, None, None])
    statistics = problems.statistics(solutions, small)
    values, errors = problems.in_units(solutions)
    regular, names = problems.guard.regular, [sums.names[column] for column in problems.terms]
    return Batch(regular, names, values[regular], errors[regular], statistics, small)


@dataclass(frozen=True)
class _Solutions:
    """`covariance` is that of `shift`, and `inverse` is that of X'(I - k Mz) X."""

    shift: Floats
    inverse: Floats
    covariance: Floats
    j: Floats
    kappa: Floats | None
    clusters: Any = None


class _Problems:
    """As in a `Problem`: orthonormal regressors, and what least squares leaves of the outcome."""

    def __init__(self, sums: GroupSums) -> None:
        self._sums, roles, self._n = sums, sums.roles, sums.nobs
        self._first = first = roles.exogenous.start
        self._constants, self._k1 = 1 - first, len(roles.exogenous)
        self._count = self._k1 + len(roles.instruments)
        self.terms, grams = [*roles.exogenous, *roles.endogenous], sums.grams[:, first:, first:]
        squares = np.diagonal(grams, axis1=1, axis2=2)
        # A column that barely differs from its shift may be a constant but for rounding.
        varies = squares > 1e-20 * sums.grams[:, :1, 0] * sums.shifts[:, first:] ** 2
        is_ordinary = varies & (squares < _ORDINARY_SQUARES) & (squares > 1 / _ORDINARY_SQUARES)
        is_identified = (self._n > len(sums.names)) & (self._count >= len(self.terms))
        self.guard = _Regularity(is_ordinary.all(axis=1) & is_identified)

        self._coordinates = coordinates = np.linalg.cholesky(self.guard.checked(grams)).mT
        columns = coordinates[:, :, np.subtract(self.terms, first)]
        self._regressors, self._triangle = np.linalg.qr(columns)
        self._ols = np.vecmat(coordinates[:, :, -1], self._regressors)
        self._outcome = coordinates[:, :, -1] - np.matvec(self._regressors, self._ols)
        self._fitted = self._regressors[:, : self._count]

    def k_class(self, fuller: float | None) -> _Solutions:
        """With the unadjusted covariance, and Sargan's statistic."""
        n, count, fitted = self._n, self._count, self._fitted
        excess = np.zeros(len(n)) if fuller is None else self._liml_excess() - fuller / (n - count)
        unexplained = self._regressors[:, count:]
        curvature = fitted.mT @ fitted - excess[:, None, None] * unexplained.mT @ unexplained
        inverse = np.linalg.inv(self.guard.checked(curvature, np.ones(curvature.shape[:2])))
        target = np.vecmat(self._outcome[:, :count], fitted)
        shift = (1 + excess[:, None]) * np.matvec(inverse, target)
        residual = self._outcome - np.matvec(self._regressors, shift)
        variance = np.vecdot(residual, residual) / n
        j = np.vecdot(residual[:, :count], residual[:, :count]) / variance
        kappa = None if fuller is None else 1 + excess
        return _Solutions(shift, inverse, variance[:, None, None] * inverse, j, kappa)

    def with_sandwich(self, found: _Solutions, is_gmm: bool) -> _Solutions:
        """It takes a scan, for S at the residuals `found`."""
        fitted, explained = self._fitted, self._outcome[:, : self._count]
        moments, clusters = self._moments(found.shift)
        weighted = np.linalg.solve(moments, fitted)
        efficient = np.linalg.inv(self.guard.checked(fitted.mT @ weighted))
        best = np.matvec(efficient, np.vecmat(explained, weighted))
        j = _quadratic(explained - np.matvec(fitted, best), moments)
        if is_gmm:
            return replace(found, shift=best, covariance=efficient, j=j, clusters=clusters)
        covariance = found.inverse @ fitted.mT @ moments @ fitted @ found.inverse
        return replace(found, covariance=covariance, j=j, clusters=clusters)

    def in_units(self, found: _Solutions) -> tuple[Floats, Floats]:
        """The coefficients and their standard errors. Only the intercept has felt the centring."""
        shifts, back = self._sums.shifts, np.linalg.inv(self._triangle)
        back[:, : self._constants] -= np.vecmat(shifts[:, self.terms], back)[:, None]
        values = np.matvec(back, self._ols + found.shift)
        values[:, : self._constants] += shifts[:, -1:]
        return values, np.sqrt(np.vecdot(back @ found.covariance, back))

    def statistics(self, found: _Solutions, small: bool) -> list[Statistics]:
        """Of the groups that are still regular after the last check, which is made here."""
        sums, n, count, k = self._sums, self._n, self._count, len(self.terms)
        constants, clusters = self._constants, found.clusters
        of_slopes = self.guard.checked(found.covariance[:, constants:, constants:])
        wald = _quadratic((self._ols + found.shift)[:, constants:], of_slopes)
        rss = np.vecdot(self._outcome, self._outcome) + np.vecdot(found.shift, found.shift)
        centred = self._coordinates[:, constants:, -1]
        r2 = 1 - rss / np.vecdot(centred, centred)
        rss *= 1.0 if sums.request.weights_count_rows else n / sums.grams[:, 0, 0]
        dfs, tested = n - k if clusters is None else clusters - 1, k - constants

        def of_group(i: int) -> Statistics:
            nobs, df = int(n[i]), int(dfs[i])
            overall = Test(wald[i] / max(tested, 1), tested, df) if small else Test(wald[i], tested)
            return Statistics(
                nobs=nobs,
                n_dropped=int(sums.n_dropped[i]),
                cluster_counts=() if clusters is None else (int(clusters[i]),),
                n_params=k,
                n_instruments=count,
                df_resid=df,
                rss=rss[i],
                rmse=np.sqrt(rss[i] / (nobs - k * small)),
                r2=r2[i],
                adj_r2=1 - (1 - r2[i]) * (nobs - constants) / (nobs - k),
                wald=overall if tested else None,
                j=Test(found.j[i], count - k) if count > k else None,
                kappa=None if found.kappa is None else found.kappa[i],
            )

        return list(map(of_group, np.flatnonzero(self.guard.regular).tolist()))

    def _liml_excess(self) -> Any:
        k1, count = self._k1, self._count
        if count <= len(self.terms):
            return 0.0
        unit = self._outcome / np.linalg.norm(self._outcome, axis=1, keepdims=True)
        jointly = np.concatenate([self._fitted[:, k1:, k1:], unit[:, k1:count, None]], axis=2)
        least = np.linalg.svd(np.nan_to_num(jointly), compute_uv=False)[:, -1] ** 2
        return least / (1 - least)

    def _moments(self, shift: Floats) -> tuple[Any, Any]:
        """N times S, and the numbers of clusters if there are any."""
        first, count, to_basis = self._first, self._count, np.linalg.inv(self._coordinates)
        residual = self._outcome - np.matvec(self._regressors, shift)
        combination = np.pad(np.matvec(to_basis, residual), ((0, 0), (first, 0)))
        outer, clusters = self._sums.moment_covariances(np.nan_to_num(combination), first + count)
        self.guard.regular &= True if clusters is None else clusters > max(count, FEW_CLUSTERS - 1)
        to_basis = to_basis[:, :count, :count]
        moments = to_basis.mT @ outer[:, first:, first:] @ to_basis
        typical = np.trace(moments, axis1=1, axis2=2)[:, None] / count * np.ones(count)
        return self.guard.checked(moments, typical), clusters


def _quadratic(vectors: Floats, covariances: Floats) -> Any:
    return np.vecdot(vectors, np.linalg.solve(covariances, vectors[..., None])[..., 0])
