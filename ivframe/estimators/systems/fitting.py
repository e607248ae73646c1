"""The steps from a system's sample to its estimate: equation by equation, Sigma, then GLS."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import eigvalsh

from ivframe.arrays import Floats
from ivframe.covariance import Choice, Family, family_of
from ivframe.engine import SystemSample
from ivframe.estimators.iteration import Iteration, Limits, NotConvergedError
from ivframe.estimators.matrices import inverse_of
from ivframe.estimators.systems import gls
from ivframe.estimators.systems.constraints import LinearConstraints, read_constraints
from ivframe.estimators.systems.estimate import SystemEstimate, SystemSolution, summarise_system
from ivframe.estimators.systems.independence import breusch_pagan, estimation_drift
from ivframe.estimators.systems.likelihood import AndersonMixing, expected_sigma
from ivframe.estimators.systems.model import SystemModel
from ivframe.estimators.systems.problem import SystemProblem, pose_system
from ivframe.estimators.systems.sigma import (
    Overlaps,
    is_positive_definite,
    overlaps,
    require_positive_definite,
)
from ivframe.journal import Journal


@dataclass(frozen=True)
class SystemEstimator:
    """SUR or 3SLS, iterated if it has `limits`. `is_pairwise` is Baum and Schaffer's method."""

    title: str
    constraints: Sequence[str] = ()
    limits: Limits | None = None
    dfk: bool = False
    is_diagonal: bool = False
    is_pairwise: bool = False

    @property
    def can_be_batched(self) -> bool:
        return not (self.limits or self.constraints)

    def adjusted(self, system: SystemModel, sigma: Floats) -> Floats:
        """Sigma with the divisor and the zeros that the options ask for."""
        if self.dfk:
            nobs = np.expand_dims(system.nobs, -1)
            factors = np.sqrt(nobs / (nobs - np.array(system.sizes)))
            sigma = sigma * factors[..., :, None] * factors[..., None, :]
        return sigma * np.eye(len(system.equations)) if self.is_diagonal else sigma


@dataclass(frozen=True)
class SolvedSystem:
    """A system's fit with all that its diagnostics need. `vcov` is None if it is unadjusted."""

    problem: SystemProblem
    solution: SystemSolution
    estimate: SystemEstimate
    vcov: Family | None


def fit_system(
    estimator: SystemEstimator, sample: SystemSample, vcov: Choice, small: bool, journal: Journal
) -> SolvedSystem:
    problem = pose_system(sample, journal)
    constraints = read_constraints(estimator.constraints, problem.names, journal)
    solution = _FeasibleGls(estimator, problem, constraints, journal).solution()
    stack = problem.stack
    if not (solution.is_pairwise or sample.is_balanced):
        stack = stack.mixing(partial(gls.inverse_of_observed_block, inverse_of(solution.sigma)))
    family = None if vcov == "unadjusted" else family_of(vcov, stack, journal)
    estimate = summarise_system(problem, solution, family, small, estimator.dfk, journal)
    return SolvedSystem(problem, solution, estimate, family)


class _FeasibleGls:
    """The estimation of one system: OLS or 2SLS, Sigma, GLS, and the last two again to iterate."""

    def __init__(
        self,
        estimator: SystemEstimator,
        problem: SystemProblem,
        constraints: LinearConstraints,
        journal: Journal,
    ) -> None:
        self._estimator, self._problem = estimator, problem
        self._constraints, self._journal = constraints, journal
        self._is_balanced = problem.sample.is_balanced
        self._is_pairwise = estimator.is_pairwise and not self._is_balanced

    def solution(self) -> SystemSolution:
        problem = self._problem
        first = self._constraints.imposed(problem, gls.first_step(problem))
        shared = overlaps(problem, first.shift)
        correlated, sigma = shared.covariance(), self._first_sigma(shared)
        weighted, steps = self._solve(sigma), None
        if self._estimator.limits:
            sigma, weighted, steps = self._iterate(sigma, weighted, self._estimator.limits)
        if problem.is_instrumented:
            drift = estimation_drift(problem, first, correlated)
            independence = breusch_pagan(correlated, shared.counts, drift)
        else:
            independence = breusch_pagan(sigma if steps else correlated, shared.counts)
        return SystemSolution(
            weighted=weighted,
            sigma=sigma,
            constraints=self._constraints,
            independence=independence,
            steps=steps,
            is_pairwise=self._is_pairwise,
            is_diagonal=self._estimator.is_diagonal,
            first_shift=first.shift,
        )

    def _first_sigma(self, shared: Overlaps) -> Floats:
        sigma = self._estimator.adjusted(self._problem, shared.sigma(self._is_pairwise))
        typical = np.diag(shared.covariance())
        if self._estimator.limits and not self._is_balanced:
            # Maximum likelihood needs only a start.
            return sigma if is_positive_definite(sigma, typical) else np.diag(typical)
        require_positive_definite(self._problem, sigma, typical, is_pairwise=not self._is_balanced)
        return sigma

    def _solve(self, sigma: Floats) -> gls.GlsEstimate:
        found = gls.given_sigma(self._problem, sigma, self._is_pairwise)
        return self._constraints.imposed(self._problem, found)

    def _iterate(
        self, sigma: Floats, weighted: gls.GlsEstimate, limits: Limits
    ) -> tuple[Floats, gls.GlsEstimate, list[Iteration]]:
        problem, steps, typical = self._problem, list[Iteration](), np.diag(sigma)
        accelerator = None if self._is_balanced else AndersonMixing(sigma)
        while len(steps) < limits.max_iter:
            self._journal.stop_if_cancelled()
            following, objective = expected_sigma(problem, sigma, weighted.shift)
            following = self._estimator.adjusted(problem, following)
            require_positive_definite(problem, following, typical, is_pairwise=False)
            change = float(np.abs(eigvalsh(following - sigma, sigma)).max())
            sigma = accelerator.next(sigma, following, objective) if accelerator else following
            before, weighted = weighted.shift, self._solve(sigma)
            moved = weighted.shift - before
            change = max(change, float(np.sqrt(abs(moved @ weighted.information @ moved))))
            steps.append(Iteration(objective, change))
            if change <= limits.tol:
                return sigma, weighted, steps
        last = problem.coefficients(weighted.shift).tolist()
        raise NotConvergedError(
            f"The iteration did not converge in max_iter={len(steps)} iterations: the last step "
            f"was {steps[-1].change:.2g} standard errors. Raise max_iter= or tol=, or leave out "
            "iterate=. With few rows for the equations, the likelihood may have no maximum.",
            dict(zip(problem.names.positions, last, strict=True)),
            steps,
        )
