"""Breusch and Pagan's (1980) test. Null: the equations' errors are uncorrelated.

The statistic is the sum over pairs of their shared observations times their squared correlation.
With endogenous regressors the correlations also move with the estimates, so their variance is
1/N plus that of the estimates carried through, and the statistic is the quadratic form in it.
"""

import numpy as np

from ivframe.arrays import Floats
from ivframe.estimators.coefficients import Test
from ivframe.estimators.systems.gls import GlsEstimate
from ivframe.estimators.systems.problem import SystemProblem


def breusch_pagan(sigma: Floats, counts: Floats, drift: Floats | None = None) -> Test | None:
    """`drift` has a row for each pair: a root of the covariance that estimation adds."""
    pairs = np.triu_indices(len(sigma), 1)
    if not len(pairs[0]):
        return None
    deviations = np.sqrt(np.diag(sigma))
    scaled = (np.sqrt(counts) * sigma / np.outer(deviations, deviations))[pairs]
    statistic = float(scaled @ scaled)
    if drift is not None:
        along = drift.T @ scaled
        statistic -= float(along @ np.linalg.solve(np.eye(len(along)) + drift.T @ drift, along))
    return Test(max(statistic, 0.0), len(scaled))


def estimation_drift(problem: SystemProblem, first: GlsEstimate, sigma: Floats) -> Floats:
    """How the correlations of 2SLS residuals, times root N, vary with the 2SLS estimates."""
    held = problem.stack.held
    assert held is not None
    residuals, owners = problem.residuals(first.shift), problem.owners
    whole, explained = (root.T @ root @ residuals for root in (held.roots[0], problem.zv))
    deviations = np.sqrt(np.diag(sigma))
    slopes = (whole - explained)[problem.regressors] / np.outer(deviations[owners], deviations)
    # The first step weights equation i by its scale squared, whatever its variance.
    spread = (deviations * problem.scales)[owners]
    errors = first.root @ first.root.T @ (spread[:, None] * np.linalg.cholesky(first.information))
    moved = np.array([slopes[part].T @ errors[part] for part in problem.parts])
    left, right = np.triu_indices(len(sigma), 1)
    drift: Floats = (moved[left, right] + moved[right, left]) / np.sqrt(problem.sample.nobs)
    return drift
