"""The k-class and two-step GMM, as in `kclass`, `weighting` and `estimate`."""

from dataclasses import replace
from functools import partial

import numpy as np

from ivframe.arrays import Floats, Integers
from ivframe.covariance import Choice
from ivframe.engine import GroupSums
from ivframe.estimators.batched.problems import Batch, Batcher, Problems, Regularity, quadratic
from ivframe.estimators.coefficients import small_sample_factor
from ivframe.estimators.linear.estimator import LinearEstimator
from ivframe.estimators.linear.gmm import Gmm
from ivframe.estimators.linear.kclass import KClass


def linear_batcher(
    estimator: LinearEstimator, vcov: Choice, wmatrix: Choice, small: bool
) -> Batcher | None:
    """None unless the estimator can be batched."""
    if isinstance(estimator, Gmm):
        is_plain = not (estimator.center or estimator.sandwich or estimator.limits)
        is_plain &= vcov == wmatrix
    else:
        is_plain = isinstance(estimator, KClass) and estimator.kappa is None
    return partial(_fit, estimator, vcov, small) if is_plain else None


def _fit(estimator: LinearEstimator, vcov: Choice, small: bool, sums: GroupSums) -> Batch:
    guard, (equation,) = Regularity(sums.keys.height), sums.equations
    problems = Problems(sums, equation, guard)
    found, inverse = problems.k_class(estimator.fuller if isinstance(estimator, KClass) else None)
    if vcov != "unadjusted":
        fitted, explained = problems.fitted, problems.outcome[:, : problems.count]
        moments, clusters = _moments(sums, problems, found.shift, guard)
        weighted = np.linalg.solve(moments, fitted)
        efficient = np.linalg.inv(guard.checked(fitted.mT @ weighted))
        best = np.matvec(efficient, np.vecmat(explained, weighted))
        j = quadratic(explained - np.matvec(fitted, best), moments)
        found = replace(found, j=j, clusters=clusters)
        if isinstance(estimator, Gmm):
            found = replace(found, shift=best, covariance=efficient)
        else:
            found = replace(found, covariance=inverse @ fitted.mT @ moments @ fitted @ inverse)
    k = len(problems.names)
    if small:
        factors = small_sample_factor(problems.nobs, k, found.clusters)
        found = replace(found, covariance=found.covariance * factors[:, None, None])
    of_group = problems.statistics(found, problems.nobs - k, small)
    values, errors = (each[guard.regular] for each in problems.in_units(found))
    statistics = [[of_group(number)] for number in guard.numbers]
    return Batch(guard.regular, problems.names, values, errors, statistics, small)


def _moments(
    sums: GroupSums, problems: Problems, shift: Floats, guard: Regularity
) -> tuple[Floats, Integers | None]:
    """N times S at these residuals, and the numbers of clusters if there are any."""
    count, residuals = problems.count, problems.among_all(problems.residual(shift)[..., None])
    # One equation's columns are in their own order, with the instruments side by side.
    instruments = slice(problems.positions[0], problems.positions[0] + count)
    outer, clusters = sums.score_covariances(
        lambda groups, values: (values[..., instruments], values @ residuals[groups]), count
    )
    guard.check_clusters(clusters, count)
    to_basis = problems.to_basis[:, :count, :count]
    moments = to_basis.mT @ outer @ to_basis
    typical = np.trace(moments, axis1=1, axis2=2)[:, None] / count * np.ones(count)
    return guard.checked(moments, typical), clusters
