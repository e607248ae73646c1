"""A linear model in coordinates where the algebra is well-conditioned, whatever the units."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ivframe.arrays import Floats
from ivframe.covariance import MomentCovariance
from ivframe.engine import Product
from ivframe.estimators.guards import Guard
from ivframe.estimators.iteration import Iteration
from ivframe.estimators.matrices import float_if_scalar, solve_upper, times


@dataclass(frozen=True)
class LinearModel:
    """The model y = X b + u as small matrices, or a batch of such models along a leading axis.

    X is `regressors @ triangle`, and y is `regressors @ ols + scale * outcome`. The regressors are
    orthonormal, and `outcome` is orthogonal to them, with length 1, or 0 in a perfect fit. An
    estimator regresses `outcome` on `regressors`, and so finds a `shift` away from OLS.

    The instruments are the first vectors of the orthonormal basis, the exogenous regressors first
    of all. So Z'Z is the identity and appears in no formula: X'Pz X is `zx.mT @ zx`.
    """

    guard: Guard
    regressor_names: list[str]
    constants: int
    n_exogenous: int
    n_instruments: int
    nobs: Any
    n_free: Any
    n_dropped: Any
    regressors: Floats
    triangle: Floats
    ols: Floats
    outcome: Floats
    scale: Any

    @property
    def n_params(self) -> int:
        return len(self.regressor_names)

    @property
    def n_excluded(self) -> int:
        return self.n_instruments - self.n_exogenous

    @property
    def n_overidentifying(self) -> int:
        return self.n_instruments - self.n_params

    @property
    def is_perfect(self) -> bool:
        return not np.count_nonzero(self.scale)

    @property
    def zx(self) -> Floats:
        """Z'X, which is also Pz X, the first stages' fitted values."""
        return self.regressors[..., : self.n_instruments, :]

    @property
    def zy(self) -> Floats:
        """Z'y."""
        return self.outcome[..., : self.n_instruments]

    @property
    def mx(self) -> Floats:
        """Mz X, the first stages' residuals."""
        return self.regressors[..., self.n_instruments :, :]

    def residual(self, shift: Floats) -> Floats:
        residual: Floats = self.outcome - np.matvec(self.regressors, shift)
        return residual

    def error_variance(self, shift: Floats) -> Any:
        return float_if_scalar(1 + np.vecdot(shift, shift)) / self.n_free

    def moments(self, residuals: Floats) -> Product:
        """The instruments times one residual, or times each column of several."""
        columns = residuals[..., None] if residuals.ndim == self.outcome.ndim else residuals
        return Product(np.eye(self.outcome.shape[-1], self.n_instruments), columns)

    def estimates(self, shift: Floats) -> Floats:
        """The coefficients, in the user's units."""
        orthonormal = self.ols + times(self.scale, shift)
        return solve_upper(self.triangle, orthonormal[..., None])[..., 0]

    def coefficients(self, shift: Floats) -> dict[str, float]:
        return dict(zip(self.regressor_names, self.estimates(shift).tolist(), strict=True))

    def in_units(self, shifts: Floats) -> Floats:
        """What each column of `shifts` adds to the coefficients."""
        return times(self.scale, solve_upper(self.triangle, shifts))


class SupportsCovariance(Protocol):
    """What an estimator needs of a covariance, whether of one model or of a batch."""

    @property
    def is_unadjusted(self) -> bool: ...

    def estimate(self, moments: Product, /, *, center: bool, purpose: str) -> MomentCovariance: ...


@dataclass(frozen=True)
class Solution:
    """What an estimator finds. The covariance of `shift` is `bread @ meat @ bread.T`.

    `moments` is the S that the fit reports: the one behind its weight matrix, if it has one.
    """

    shift: Floats
    bread: Floats
    meat: MomentCovariance
    moments: MomentCovariance
    j: float | None
    kappa: float | None = None
    steps: list[Iteration] | None = None


def orthonormal_regressors(columns: Floats, n_exogenous: int) -> tuple[Floats, Floats]:
    """Their QR decomposition. The exogenous ones are basis vectors already, and stay so."""
    k1 = n_exogenous
    rotation, corner = np.linalg.qr(columns[..., k1:, k1:])
    regressors = np.zeros(columns.shape) + np.eye(*columns.shape[-2:])
    regressors[..., k1:, k1:] = rotation
    triangle = np.triu(regressors.mT @ columns)
    triangle[..., k1:, k1:] = corner
    return regressors, triangle


def least_squares(regressors: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The coefficients of orthonormal regressors, and the residual."""
    ols = np.vecmat(y, regressors)
    residual = y - np.matvec(regressors, ols)
    # A second pass, for a close fit.
    return ols, residual - np.matvec(regressors, np.vecmat(residual, regressors))
