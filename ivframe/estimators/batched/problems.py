"""One equation in every group: its coordinates, the k-class, and its statistics."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ivframe.arrays import Booleans, Floats, Integers
from ivframe.covariance.cluster import FEW_CLUSTERS
from ivframe.engine import EquationSums, GroupSums
from ivframe.estimators.coefficients import Test
from ivframe.estimators.linear.estimate import Statistics

# The least eigenvalue, on a unit diagonal, of a matrix that is inverted here.
_WELL_CONDITIONED = 1e-5
_ORDINARY_SQUARES = 1e60


@dataclass(frozen=True)
class Batch:
    """The fits of the groups that are `regular`. With `small`, tests are on `df_resid`.

    `statistics` has each group's for every equation, and `equations` is that of each term in a
    system. `warnings` go by the groups' numbers.
    """

    regular: Booleans
    terms: list[str]
    values: Floats
    errors: Floats
    statistics: list[list[Statistics]]
    small: bool
    equations: list[str] = field(default_factory=list)
    warnings: dict[int, str] = field(default_factory=dict)


Batcher = Callable[[GroupSums], Batch]


class Regularity:
    """Swaps a matrix that is not fit to invert for the identity, and remembers its group."""

    def __init__(self, groups: int) -> None:
        self.regular = np.ones(groups, bool)

    @property
    def numbers(self) -> list[int]:
        return np.flatnonzero(self.regular).tolist()

    def checked(self, matrices: Any, units: Any = None) -> Any:
        units = np.diagonal(matrices, axis1=1, axis2=2) if units is None else units
        scaled = matrices / np.sqrt(units[:, :, None] * units[:, None, :])
        self.regular &= np.isfinite(scaled).all(axis=(1, 2))
        identity = np.eye(matrices.shape[1])
        scaled[~self.regular] = identity
        self.regular &= np.linalg.eigvalsh(scaled).min(axis=1, initial=1.0) > _WELL_CONDITIONED
        return np.where(self.regular[:, None, None], matrices, identity)

    def check_clusters(self, clusters: Integers | None, moments: int) -> None:
        if clusters is not None:
            self.regular &= clusters > max(moments, FEW_CLUSTERS - 1)


@dataclass(frozen=True)
class Solutions:
    """`covariance` is that of `shift`."""

    shift: Floats
    covariance: Floats
    j: Floats | None = None
    kappa: Floats | None = None
    clusters: Integers | None = None


class Problems:
    """As in a `Problem`: orthonormal regressors, and what least squares leaves of the outcome.

    The first `count` coordinates are those of the instruments.
    """

    def __init__(self, sums: GroupSums, equation: EquationSums, guard: Regularity) -> None:
        self._sums, self._equation, self._guard, roles = sums, equation, guard, equation.roles
        self.nobs, first = equation.nobs, roles.exogenous.start
        self.positions = equation.positions[first:]
        self._constants, self._k1 = 1 - first, len(roles.exogenous)
        self.count = self._k1 + len(roles.instruments)
        self._terms = [*roles.exogenous, *roles.endogenous]
        grams = equation.grams[:, first:, first:]
        self.names = [equation.names[column] for column in self._terms]
        squares = np.diagonal(grams, axis1=1, axis2=2)
        # A column that barely differs from its shift may be a constant but for rounding.
        varies = squares > 1e-20 * equation.grams[:, :1, 0] * equation.shifts[:, first:] ** 2
        is_ordinary = varies & (squares < _ORDINARY_SQUARES) & (squares > 1 / _ORDINARY_SQUARES)
        is_identified = (self.nobs > len(equation.names)) & (self.count >= len(self._terms))
        guard.regular &= is_ordinary.all(axis=1) & is_identified

        self._coordinates = coordinates = np.linalg.cholesky(guard.checked(grams)).mT
        columns = coordinates[:, :, np.subtract(self._terms, first)]
        self.regressors, self._triangle = np.linalg.qr(columns)
        self._ols = np.vecmat(coordinates[:, :, -1], self.regressors)
        self.outcome = coordinates[:, :, -1] - np.matvec(self.regressors, self._ols)
        self.fitted = self.regressors[:, : self.count]

    @cached_property
    def to_basis(self) -> Any:
        """Each basis vector as a combination of the equation's columns."""
        return np.linalg.inv(self._coordinates)

    def residual(self, shift: Floats) -> Any:
        return self.outcome - np.matvec(self.regressors, shift)

    def among_all(self, vectors: Floats) -> Floats:
        """Columns of the first so many coordinates, as combinations of every equation's columns."""
        combinations = np.zeros((len(vectors), self._sums.grams.shape[1], vectors.shape[2]))
        to_columns = self.to_basis[:, :, : vectors.shape[1]]
        combinations[:, self.positions] = np.nan_to_num(to_columns @ vectors)
        return combinations

    def k_class(self, fuller: float | None) -> tuple[Solutions, Floats]:
        """With the unadjusted covariance and Sargan's J, and then (X'(I - k Mz) X)^-1."""
        n, count, fitted = self.nobs, self.count, self.fitted
        excess = np.zeros(len(n)) if fuller is None else self._liml_excess() - fuller / (n - count)
        unexplained = self.regressors[:, count:]
        curvature = fitted.mT @ fitted - excess[:, None, None] * unexplained.mT @ unexplained
        inverse = np.linalg.inv(self._guard.checked(curvature, np.ones(curvature.shape[:2])))
        target = np.vecmat(self.outcome[:, :count], fitted)
        shift = (1 + excess[:, None]) * np.matvec(inverse, target)
        residual = self.residual(shift)
        variance = np.vecdot(residual, residual) / n
        j = np.vecdot(residual[:, :count], residual[:, :count]) / variance
        kappa = None if fuller is None else 1 + excess
        return Solutions(shift, variance[:, None, None] * inverse, j, kappa), inverse

    def in_units(self, found: Solutions) -> tuple[Floats, Floats]:
        """The coefficients and their standard errors. Only the intercept has felt the centring."""
        shifts, back = self._equation.shifts, np.linalg.inv(self._triangle)
        back[:, : self._constants] -= np.vecmat(shifts[:, self._terms], back)[:, None]
        values = np.matvec(back, self._ols + found.shift)
        values[:, : self._constants] += shifts[:, -1:]
        errors = np.sqrt(np.vecdot(back @ found.covariance, back))
        self._guard.regular &= (errors > 0).all(axis=1) & np.isfinite(errors).all(axis=1)
        return values, errors

    def statistics(
        self, found: Solutions, free: Integers, small: bool, dfk: bool = False
    ) -> Callable[[int], Statistics]:
        """A group's, by its number. `free` is the residual degrees of freedom without clusters."""
        n, count, k = self.nobs, self.count, len(self._terms)
        constants, clusters = self._constants, found.clusters
        of_slopes = self._guard.checked(found.covariance[:, constants:, constants:])
        wald = quadratic((self._ols + found.shift)[:, constants:], of_slopes)
        rss = np.vecdot(self.outcome, self.outcome) + np.vecdot(found.shift, found.shift)
        centred = self._coordinates[:, constants:, -1]
        r2 = 1 - rss / np.vecdot(centred, centred)
        rss *= self._sums.weight_scale
        dfs, tested = free if clusters is None else clusters - 1, k - constants

        def of_group(i: int) -> Statistics:
            nobs, df = int(n[i]), int(dfs[i])
            overall = Test(wald[i] / max(tested, 1), tested, df) if small else Test(wald[i], tested)
            return Statistics(
                nobs=nobs,
                n_dropped=int(self._equation.n_dropped[i]),
                cluster_counts=() if clusters is None else (int(clusters[i]),),
                n_params=k,
                n_instruments=count,
                df_resid=df,
                rss=rss[i],
                rmse=np.sqrt(rss[i] / (nobs - k * (small or dfk))),
                r2=r2[i],
                adj_r2=1 - (1 - r2[i]) * (nobs - constants) / (nobs - k),
                wald=overall if tested else None,
                j=Test(found.j[i], count - k) if found.j is not None and count > k else None,
                kappa=None if found.kappa is None else found.kappa[i],
            )

        return of_group

    def _liml_excess(self) -> Any:
        k1, count = self._k1, self.count
        if count <= len(self._terms):
            return 0.0
        unit = self.outcome / np.linalg.norm(self.outcome, axis=1, keepdims=True)
        jointly = np.concatenate([self.fitted[:, k1:, k1:], unit[:, k1:count, None]], axis=2)
        least = np.linalg.svd(np.nan_to_num(jointly), compute_uv=False)[:, -1] ** 2
        return least / (1 - least)


def quadratic(vectors: Floats, covariances: Floats) -> Any:
    return np.vecdot(vectors, np.linalg.solve(covariances, vectors[..., None])[..., 0])
