"""The k-class: b = (X'(I - k Mz) X)^-1 X'(I - k Mz) y. OLS, 2SLS, LIML and Fuller are members."""

from dataclasses import dataclass, replace

import numpy as np

from ivframe.arrays import Floats
from ivframe.covariance import Family, MomentCovariance
from ivframe.errors import IdentificationError
from ivframe.estimators.linear.estimator import ApplicableTests, LinearEstimator
from ivframe.estimators.linear.problem import Problem, Solution
from ivframe.estimators.linear.weighting import hansen_j, obstacle_to_weighting, sargan
from ivframe.journal import Journal

_TOLERATED_UNDERSTATEMENT = 1.1


@dataclass(frozen=True)
class KClass(LinearEstimator):
    """2SLS by default. `fuller` makes it LIML with Fuller's correction, and `kappa` fixes k."""

    name: str
    title: str
    tests: ApplicableTests
    fuller: float | None = None
    kappa: float | None = None

    def solve(self, problem: Problem, vcov: Family, wmatrix: Family, journal: Journal) -> Solution:
        excess = self._excess(problem)
        shift, inverse = k_class(problem, excess)
        residual = problem.residual(shift)
        moments = vcov.estimate(
            problem.moments(residual), center=False, purpose="moment covariance"
        )
        if vcov.is_unadjusted:
            k = len(shift)
            bread = np.linalg.cholesky(inverse).astype(np.float64)
            meat = replace(moments, matrix=moments.matrix[:k, :k])
        else:
            # As in Stata, k enters the bread and not the meat.
            bread, meat = inverse @ problem.zx.T, moments
            if self.kappa is not None:
                _warn_if_understated(problem, excess, inverse, journal)
        reports_kappa = self.fuller is not None or self.kappa is not None
        j = _overidentification(problem, shift, moments, vcov.is_unadjusted, journal)
        return Solution(shift, bread, meat, moments, j, 1 + excess if reports_kappa else None)

    def _excess(self, problem: Problem) -> float:
        """k - 1, which has more digits than k."""
        if self.kappa is not None:
            return self.kappa - 1
        if self.fuller is None or problem.is_perfect:
            return 0.0
        return liml_excess(problem) - self.fuller / (problem.sample.n_free - problem.n_instruments)


_TSLS_TESTS = ApplicableTests("durbin", "sargan", structural_break=True)
OLS = KClass("ols", "Ordinary least squares", _TSLS_TESTS)
TSLS = KClass("tsls", "Two-stage least squares", _TSLS_TESTS)
LIML = KClass(
    "liml",
    "Limited-information maximum likelihood",
    ApplicableTests(overid="anderson_rubin", stock_yogo="liml_size"),
    fuller=0.0,
)


def k_class(problem: Problem, excess: float = 0.0) -> tuple[Floats, Floats]:
    """The shift for k = 1 + `excess`, and the inverse of X'(I - k Mz) X."""
    fitted, unexplained = problem.zx, problem.regressors[problem.n_instruments :]
    curvature = fitted.T @ fitted - excess * unexplained.T @ unexplained
    try:
        root = np.linalg.inv(np.linalg.cholesky(curvature))
    except np.linalg.LinAlgError:
        raise IdentificationError(
            f"With kappa = {1 + excess:.8g}, X'(I - kappa Mz) X is not positive definite: the "
            "instruments are too weak for it. Use a smaller kappa=, fuller=1, or tsls."
        ) from None
    inverse = root.T @ root
    return (1 + excess) * inverse @ fitted.T @ problem.outcome[: len(fitted)], inverse


def liml_excess(problem: Problem) -> float:
    """From the least canonical correlation r of (y, Y) with the instruments: r^2 / (1 - r^2)."""
    if not problem.n_overidentifying or len(problem.terms) == problem.n_exogenous:
        return 0.0
    k1, n_instruments = problem.n_exogenous, problem.n_instruments
    jointly = np.column_stack([problem.regressors[:, k1:], problem.outcome])
    _, correlations, directions = np.linalg.svd(jointly[k1:n_instruments])
    unexplained = float(np.sum((jointly[n_instruments:] @ directions[-1]) ** 2))
    if unexplained < 1e-24:
        raise IdentificationError(
            "LIML is undefined: the instruments explain the dependent variable and the endogenous "
            "regressors perfectly. Use tsls."
        )
    return float(correlations[-1]) ** 2 / unexplained


def _overidentification(
    problem: Problem,
    shift: Floats,
    moments: MomentCovariance,
    is_unadjusted: bool,
    journal: Journal,
) -> float | None:
    """Sargan's statistic at these residuals, or Hansen's J with S from them."""
    if not problem.n_overidentifying or problem.is_perfect:
        return None
    if is_unadjusted:
        return sargan(problem, shift)
    if obstacle := obstacle_to_weighting(problem, moments):
        journal.note(f"Hansen's J is not reported: {obstacle}.")
        return None
    return hansen_j(problem, moments)


def _warn_if_understated(
    problem: Problem, excess: float, inverse: Floats, journal: Journal
) -> None:
    """Stata's meat leaves out (1 - k) Mz X, which is harmless only while k is near 1."""
    fitted = problem.zx @ inverse
    left_out = excess * problem.regressors[problem.n_instruments :] @ inverse
    ratio = np.sqrt(1 + (left_out**2).sum(axis=0) / (fitted**2).sum(axis=0)).max(initial=1.0)
    if ratio > _TOLERATED_UNDERSTATEMENT:
        journal.warn(
            f"With kappa={1 + excess:g}, Stata's formula for this covariance gives standard "
            f"errors that are too small, by a factor of up to about {ratio:.2g}. It is meant for "
            "kappa near 1: use LIML, fuller=, or ols for kappa=0."
        )
