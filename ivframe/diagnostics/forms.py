"""The quadratic forms that most tests are."""

import numpy as np

from ivframe.arrays import Floats
from ivframe.covariance import MomentCovariance
from ivframe.engine import Sample
from ivframe.errors import DataError, counted
from ivframe.estimators import Test
from ivframe.estimators.coefficients import small_sample_factor_under
from ivframe.estimators.linear.weighting import NOT_SEMIDEFINITE
from ivframe.estimators.matrices import least_eigenvalue_sign

# Of a vector of length 1, the part below which nothing but rounding is left.
NOTHING_LEFT = 1e-9


class SingularError(DataError):
    """The covariance that a statistic needs cannot be inverted."""


def require_invertible(covariance: MomentCovariance, typical: float, test: str) -> None:
    """`typical` is the size to expect of an eigenvalue."""
    count, clusters = len(covariance.matrix), covariance.clusters
    if clusters is not None and clusters <= count:
        reason = f"it needs more than {count} clusters, and there are only {clusters:,}"
    elif (sign := least_eigenvalue_sign(covariance.matrix, typical)) < 0:
        reason = NOT_SEMIDEFINITE
    elif sign == 0:
        reason = (
            f"the covariance of its {counted(count, 'moment')} is singular, as when an instrument "
            "is a dummy for one row or one cluster, or a regression fits perfectly"
        )
    else:
        return
    raise SingularError(f"{test} cannot be computed: {reason}.")


def quadratic(sums: Floats, covariance: MomentCovariance, typical: float, test: str) -> float:
    require_invertible(covariance, typical, test)
    return float(sums @ np.linalg.solve(covariance.matrix, sums))


def as_f(
    wald: float, df: int, sample: Sample, n_params: int, under: MomentCovariance | None
) -> Test:
    """A Wald statistic as the F of a regression with `n_params`, with its finite-sample factor.

    It was taken `under` a covariance, or with None under i.i.d. errors.
    """
    under = under or MomentCovariance(np.empty(0), absorbed=sample.n_absorbed)
    df_denom = sample.n_free - n_params if under.clusters is None else under.clusters - 1
    return Test(wald / df / small_sample_factor_under(under, sample.nobs, n_params), df, df_denom)


def span(vectors: Floats) -> Floats:
    """An orthonormal basis for what is left of columns that had length 1."""
    directions, lengths, _ = np.linalg.svd(vectors, full_matrices=False)
    return np.asarray(directions[:, lengths > NOTHING_LEFT], dtype=np.float64)
