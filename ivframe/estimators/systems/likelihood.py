"""The Gaussian likelihood of the observed residuals, and its EM step for Sigma.

With W the inverse of a row's block of Sigma, padded with zeros, and r = W e, the expected outer
product of all the row's errors is Sigma + Sigma (r r' - W) Sigma (Dempster, Laird and Rubin
1977). Its mean is positive definite, and is E'E/N when nothing is missing.
"""

import numpy as np

from ivframe.arrays import Floats
from ivframe.engine import Patterns
from ivframe.estimators.matrices import inverse_of
from ivframe.estimators.systems.gls import inverse_with_corner
from ivframe.estimators.systems.problem import SystemProblem
from ivframe.estimators.systems.sigma import is_positive_definite

_STEPS_REMEMBERED = 12
_ROUNDING = 1e-12


def expected_sigma(problem: SystemProblem, sigma: Floats, shift: Floats) -> tuple[Floats, float]:
    """The next Sigma, and minus the log-likelihood at this one."""
    to_residuals, precision = problem.residuals(shift), inverse_of(sigma)
    log_determinant = np.linalg.slogdet(sigma).logabsdet
    constants = np.log(2 * np.pi) + 2 * np.log(problem.scales)

    def term(patterns: Patterns) -> list[Floats]:
        matrices, corners = inverse_with_corner(precision, patterns.observed)
        residuals = patterns.combined(to_residuals)
        weighted = (residuals @ matrices).reshape(-1, len(sigma))
        sizes = (
            log_determinant + np.linalg.slogdet(corners).logabsdet + patterns.observed @ constants
        )
        deviance = patterns.counts @ sizes + weighted.ravel() @ residuals.ravel()
        gradient = weighted.T @ weighted - np.tensordot(patterns.counts, matrices, axes=1)
        return [gradient, np.array(deviance)]

    gradient, deviance = problem.stack.total(term, "likelihood")
    following = sigma + sigma @ gradient @ sigma / problem.sample.nobs
    return (following + following.T) / 2, float(deviance) / 2


class AndersonMixing:
    """Anderson (1965) mixing of the EM steps, which crawl when much is missing.

    scipy's `anderson` cannot be kept among positive definite matrices or made to go uphill. Here
    a mixed step that lowers the likelihood is replaced by the plain one.
    """

    def __init__(self, sigma: Floats) -> None:
        self._typical = np.diag(sigma).copy()
        self._whiten = np.linalg.inv(np.linalg.cholesky(sigma))
        self._steps: list[Floats] = []
        self._targets: list[Floats] = []
        self._objective = np.inf

    def next(self, sigma: Floats, following: Floats, objective: float) -> Floats:
        was_mixed = len(self._targets) > 1
        if was_mixed and objective > self._objective + _ROUNDING * abs(self._objective):
            return self._restart()
        self._objective = objective
        step = self._whiten @ (following - sigma) @ self._whiten.T
        self._steps = [*self._steps[-_STEPS_REMEMBERED:], step.ravel()]
        self._targets = [*self._targets[-_STEPS_REMEMBERED:], following]
        shares = np.linalg.lstsq(np.diff(self._steps, axis=0).T, step.ravel())[0]
        mixed: Floats = following - np.tensordot(shares, np.diff(self._targets, axis=0), axes=1)
        return mixed if is_positive_definite(mixed, self._typical) else self._restart()

    def _restart(self) -> Floats:
        self._steps, self._targets = self._steps[-1:], self._targets[-1:]
        return self._targets[0]
