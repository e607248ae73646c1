"""The k-class and two-step GMM for thousands of groups at once.

These are the formulas of `kclass`, `weighting` and `estimate` with a leading axis of groups, and
without their special cases. A group that might meet one is left out, to be fitted on its own.
"""

from dataclasses import dataclass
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
    roles, n = sums.roles, sums.nobs
    first, k1 = roles.exogenous.start, len(roles.exogenous)
    count, terms = k1 + len(roles.instruments), [*roles.exogenous, *roles.endogenous]
    k, constants, grams = len(terms), 1 - first, sums.grams[:, first:, first:]
    squares = np.diagonal(grams, axis1=1, axis2=2)
    # A column that barely differs from its shift may be a constant but for rounding.
    varies = squares > 1e-20 * sums.grams[:, :1, 0] * sums.shifts[:, first:] ** 2
    is_ordinary = varies & (squares < _ORDINARY_SQUARES) & (squares > 1 / _ORDINARY_SQUARES)
    guard = _Regularity(is_ordinary.all(axis=1) & (n > len(sums.names)) & (count >= k))

    # As in a `Problem`: orthonormal regressors, and what least squares leaves of the outcome.
    coordinates = np.linalg.cholesky(guard.checked(grams)).mT
    regressors, triangle = np.linalg.qr(coordinates[:, :, np.subtract(terms, first)])
    ols = np.vecmat(coordinates[:, :, -1], regressors)
    outcome = coordinates[:, :, -1] - np.matvec(regressors, ols)
    fitted, unexplained = regressors[:, :count], regressors[:, count:]

    excess = np.zeros(len(n))
    fuller = estimator.fuller if isinstance(estimator, KClass) else None
    if fuller is not None:
        if count > k:
            unit = outcome / np.linalg.norm(outcome, axis=1, keepdims=True)
            jointly = np.concatenate(
                [regressors[:, k1:count, k1:], unit[:, k1:count, None]], axis=2
            )
            least = np.linalg.svd(np.nan_to_num(jointly), compute_uv=False)[:, -1] ** 2
            excess = least / (1 - least)
        excess -= fuller / (n - count)
    curvature = fitted.mT @ fitted - excess[:, None, None] * unexplained.mT @ unexplained
    inverse = np.linalg.inv(guard.checked(curvature, np.ones((len(n), k))))
    shift = (1 + excess[:, None]) * np.matvec(inverse, np.vecmat(outcome[:, :count], fitted))
    residual = outcome - np.matvec(regressors, shift)

    clusters, variance = None, np.vecdot(residual, residual) / n
    if vcov == "unadjusted":
        covariance = variance[:, None, None] * inverse
        j = np.vecdot(residual[:, :count], residual[:, :count]) / variance
    else:
        to_basis = np.linalg.inv(coordinates)
        combination = np.pad(np.matvec(to_basis, residual), ((0, 0), (first, 0)))
        outer, clusters = sums.moment_covariances(np.nan_to_num(combination), first + count)
        guard.regular &= True if clusters is None else clusters > max(count, FEW_CLUSTERS - 1)
        to_basis = to_basis[:, :count, :count]
        moments = to_basis.mT @ outer[:, first:, first:] @ to_basis
        typical = np.trace(moments, axis1=1, axis2=2)[:, None] / count * np.ones(count)
        moments = guard.checked(moments, typical)
        weighted = np.linalg.solve(moments, fitted)
        efficient = np.linalg.inv(guard.checked(fitted.mT @ weighted))
        best = np.matvec(efficient, np.vecmat(outcome[:, :count], weighted))
        left_over = outcome[:, :count] - np.matvec(fitted, best)
        j = np.vecdot(left_over, np.linalg.solve(moments, left_over[..., None])[..., 0])
        covariance = inverse @ fitted.mT @ moments @ fitted @ inverse
        if isinstance(estimator, Gmm):
            shift, covariance = best, efficient
    if small:
        covariance *= small_sample_factor(n, k, clusters)[:, None, None]

    slopes = (ols + shift)[:, constants:]
    of_slopes = guard.checked(covariance[:, constants:, constants:])
    wald = np.vecdot(slopes, np.linalg.solve(of_slopes, slopes[..., None])[..., 0])
    # Undo the centring, which only the intercept has felt.
    back = np.linalg.inv(triangle)
    back[:, :constants] -= np.vecmat(sums.shifts[:, terms], back)[:, None]
    values = np.matvec(back, ols + shift)
    values[:, :constants] += sums.shifts[:, -1:]
    errors = np.sqrt(np.vecdot(back @ covariance, back))

    rss = np.vecdot(outcome, outcome) + np.vecdot(shift, shift)
    r2 = 1 - rss / np.vecdot(coordinates[:, constants:, -1], coordinates[:, constants:, -1])
    rss *= 1.0 if sums.request.weights_count_rows else n / sums.grams[:, 0, 0]
    df = n - k if clusters is None else clusters - 1

    def statistics(i: int) -> Statistics:
        nobs, tested = int(n[i]), k - constants
        overall = (
            Test(wald[i] / max(tested, 1), tested, int(df[i])) if small else Test(wald[i], tested)
        )
        return Statistics(
            nobs=nobs,
            n_dropped=int(sums.n_dropped[i]),
            cluster_counts=() if clusters is None else (int(clusters[i]),),
            n_params=k,
            n_instruments=count,
            df_resid=int(df[i]),
            rss=rss[i],
            rmse=np.sqrt(rss[i] / (nobs - k * small)),
            r2=r2[i],
            adj_r2=1 - (1 - r2[i]) * (nobs - constants) / (nobs - k),
            wald=overall if tested else None,
            j=Test(j[i], count - k) if count > k else None,
            kappa=None if fuller is None else 1 + excess[i],
        )

    regular = guard.regular
    found = list(map(statistics, np.flatnonzero(regular).tolist()))
    names = [sums.names[column] for column in terms]
    return Batch(regular, names, values[regular], errors[regular], found, small)
