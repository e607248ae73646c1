"""The k-class: b = (X'(I - k Mz) X)^-1 X'(I - k Mz) y. OLS, 2SLS, LIML and Fuller are members."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ivframe.arrays import Floats
from ivframe.covariance import MomentCovariance
from ivframe.errors import IdentificationError
from ivframe.estimators.linear.estimator import ApplicableTests, BatchSolver, LinearEstimator
from ivframe.estimators.linear.model import LinearModel, Solution, SupportsCovariance
from ivframe.estimators.linear.weighting import hansen_j, obstacle_to_weighting, sargan
from ivframe.estimators.matrices import float_if_scalar, times, upper_inverse
from ivframe.journal import Journal

_TOLERATED_UNDERSTATEMENT = 1.1


@dataclass(frozen=True)
class KClass(LinearEstimator):
    """A k-class estimator: 2SLS, unless `fuller` makes it Fuller's LIML or `kappa` is k."""

    name: str
    title: str
    tests: ApplicableTests
    fuller: float | None = None
    kappa: float | None = None

    def solve(
        self,
        model: LinearModel,
        vcov: SupportsCovariance,
        wmatrix: SupportsCovariance,
        journal: Journal,
    ) -> Solution:
        excess = self._excess(model)
        shift, inverse = k_class(model, excess)
        residual = model.residual(shift)
        moments = vcov.estimate(model.moments(residual), center=False, purpose="moment covariance")
        if vcov.is_unadjusted:
            k = model.n_params
            bread = np.linalg.cholesky(inverse).astype(np.float64)
            meat = replace(moments, matrix=moments.matrix[..., :k, :k])
        else:
            # As in Stata, k enters the bread and not the meat.
            bread, meat = inverse @ model.zx.mT, moments
            if self.kappa is not None:
                _warn_if_understated(model, excess, inverse, journal)
        reports_kappa = self.fuller is not None or self.kappa is not None
        j = _overidentification(model, shift, moments, vcov.is_unadjusted, journal)
        return Solution(shift, bread, meat, moments, j, 1 + excess if reports_kappa else None)

    @property
    def batch_solver(self) -> BatchSolver | None:
        return self.solve if self.kappa is None else None

    def _excess(self, model: LinearModel) -> Any:
        """k - 1, which has more digits than k."""
        if self.kappa is not None:
            return self.kappa - 1
        if self.fuller is None or model.is_perfect:
            return 0.0
        return liml_excess(model) - self.fuller / (model.n_free - model.n_instruments)


_TSLS_TESTS = ApplicableTests("durbin", "sargan", structural_break=True)
OLS = KClass("ols", "Ordinary least squares", _TSLS_TESTS)
TSLS = KClass("tsls", "Two-stage least squares", _TSLS_TESTS)
LIML = KClass(
    "liml",
    "Limited-information maximum likelihood",
    ApplicableTests(overid="anderson_rubin", stock_yogo="liml_size"),
    fuller=0.0,
)


def k_class(model: LinearModel, excess: Any = 0.0) -> tuple[Floats, Floats]:
    """The shift for k = 1 + `excess`, and the inverse of X'(I - k Mz) X."""
    zx, zy, mx = model.zx, model.zy, model.mx
    factor = model.guard.cholesky(zx.mT @ zx - times(excess, mx.mT @ mx), np.ones(model.n_params))
    if factor is None:
        raise IdentificationError(
            f"With kappa = {1 + excess:.8g}, X'(I - kappa Mz) X is not positive definite: the "
            "instruments are too weak for it. Use a smaller kappa=, fuller=1, or tsls."
        )
    root = upper_inverse(factor.mT)
    inverse = root @ root.mT
    # X'y is zero once OLS is taken out of y, and so X'(I - k Mz) y is k X'Pz y.
    return times(1 + excess, np.matvec(inverse @ zx.mT, zy)), inverse


def liml_excess(model: LinearModel) -> Any:
    """From the least canonical correlation r of (y, Y) with the instruments: r^2 / (1 - r^2)."""
    k1, count = model.n_exogenous, model.n_instruments
    if not model.n_overidentifying or model.n_params == k1:
        return 0.0
    jointly = np.concatenate([model.regressors[..., k1:], model.outcome[..., None]], axis=-1)
    _, correlations, directions = np.linalg.svd(jointly[..., k1:count, :], full_matrices=False)
    residual = np.matvec(jointly[..., count:, :], directions[..., -1, :])
    unexplained = np.vecdot(residual, residual)
    if model.guard.trips(unexplained < 1e-24):
        raise IdentificationError(
            "LIML is undefined: the instruments explain the dependent variable and the endogenous "
            "regressors perfectly. Use tsls."
        )
    return float_if_scalar(correlations[..., -1] ** 2 / unexplained)


def _overidentification(
    model: LinearModel,
    shift: Floats,
    moments: MomentCovariance,
    is_unadjusted: bool,
    journal: Journal,
) -> Any:
    """Sargan's statistic at these residuals, or Hansen's J with S from them."""
    if not model.n_overidentifying or model.is_perfect:
        return None
    if is_unadjusted:
        return sargan(model, shift)
    if obstacle := obstacle_to_weighting(model, moments):
        journal.note(f"Hansen's J is not reported: {obstacle}.")
        return None
    return hansen_j(model, moments)


def _warn_if_understated(
    model: LinearModel, excess: float, inverse: Floats, journal: Journal
) -> None:
    """Stata's meat leaves out (1 - k) Mz X, which is harmless only while k is near 1."""
    fitted = model.zx @ inverse
    left_out = excess * model.mx @ inverse
    ratio = np.sqrt(1 + (left_out**2).sum(axis=0) / (fitted**2).sum(axis=0)).max(initial=1.0)
    if ratio > _TOLERATED_UNDERSTATEMENT:
        journal.warn(
            f"With kappa={1 + excess:g}, Stata's formula for this covariance gives standard "
            f"errors that are too small, by a factor of up to about {ratio:.2g}. It is meant for "
            "kappa near 1: use LIML, fuller=, or ols for kappa=0."
        )
