"""Efficient GMM for a given S, which needs only the excluded instruments' block of S inverted.

The controls are exactly identified, so S may be singular through them: more controls than
clusters, or a dummy for one row. Where S has full rank these are the usual formulas.
"""

from typing import Any

import numpy as np

from ivframe.arrays import Floats
from ivframe.covariance import MomentCovariance
from ivframe.errors import counted
from ivframe.estimators.linear.model import LinearModel
from ivframe.estimators.matrices import float_if_scalar, least_eigenvalue_sign

NOT_SEMIDEFINITE = "the two-way clustered covariance of the moments is not positive semidefinite"


def obstacle_to_weighting(model: LinearModel, covariance: MomentCovariance) -> str | None:
    """Why S cannot weight the excluded instruments, if it cannot."""
    guard, k1, clusters = model.guard, model.n_exogenous, covariance.clusters
    if clusters is not None and guard.trips(clusters <= model.n_excluded):
        return (
            f"there are only {counted(clusters, 'cluster')} for "
            f"{counted(model.n_excluded, 'excluded instrument')}, and more clusters than that "
            "are needed"
        )
    sign = least_eigenvalue_sign(covariance.matrix[..., k1:, k1:], 1 / model.nobs)
    if guard.trips(sign < 0):
        return NOT_SEMIDEFINITE
    if guard.trips(sign == 0):
        return (
            "the covariance of the excluded instruments' moments is singular, as when an "
            "instrument is a dummy for one row or one cluster"
        )
    return None


def efficient_gmm(model: LinearModel, covariance: MomentCovariance) -> tuple[Floats, Floats]:
    """The shift (A Z'X)^-1 A Z'y, and its influence matrix. A's rows span those of X'Z S^-1."""
    k1, s, zx = model.n_exogenous, covariance.matrix, model.zx
    weight = np.linalg.inv(s[..., k1:, k1:])
    a = np.zeros(zx.mT.shape)
    a[..., :k1, :k1] = np.eye(k1)
    a[..., :k1, k1:] = -s[..., :k1, k1:] @ weight
    a[..., k1:, k1:] = zx[..., k1:, k1:].mT @ weight
    influence = np.linalg.solve(a @ zx, a).astype(np.float64, copy=False)
    return np.matvec(influence, model.zy), influence


def least_objective(slopes: Floats, sums: Floats, covariance: Floats) -> Any:
    """The minimum over b of g' S^-1 g, for the moments g = `sums` - `slopes` b."""
    both = np.concatenate([slopes, sums[..., None]], axis=-1)
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), both)
    spanned, target = np.linalg.qr(whitened[..., :-1]).Q, whitened[..., -1]
    residual = target - np.matvec(spanned, np.vecmat(target, spanned))
    return float_if_scalar(np.vecdot(residual, residual))


def hansen_j(model: LinearModel, covariance: MomentCovariance) -> Any:
    """The least value of the GMM objective, to which only the excluded instruments add."""
    k1, s = model.n_exogenous, covariance.matrix
    return least_objective(model.zx[..., k1:, k1:], model.zy[..., k1:], s[..., k1:, k1:])


def sargan(model: LinearModel, shift: Floats) -> Any:
    """The GMM objective at `shift` under i.i.d. errors: N u'Pz u / u'u."""
    zu = model.zy - np.matvec(model.zx, shift)
    return float_if_scalar(np.vecdot(zu, zu)) / model.error_variance(shift)
