"""A probit's maximum in the user's units, with its covariance, likelihoods and Wald tests."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from ivframe.arrays import Floats
from ivframe.covariance import Choice, Family, sandwich_family
from ivframe.engine import Grouping
from ivframe.errors import DataError
from ivframe.estimators.coefficients import (
    Coefficients,
    Test,
    small_sample_factor,
    without_negative_variances,
)
from ivframe.estimators.iteration import Step
from ivframe.estimators.probit.newton import Ascent
from ivframe.estimators.probit.parameters import Reporting
from ivframe.estimators.probit.problem import ProbitProblem
from ivframe.estimators.problem import beyond_floating_point
from ivframe.journal import Journal

MODEL_BASED = {"opg": "outer product of gradients", "hessian": "observed information"}


@dataclass(frozen=True)
class ProbitEstimate:
    """Every number of a probit. It holds no rows and nothing of the source.

    `loglik_two_step` is that of the homoskedastic probit on the regressors and the first stages'
    least-squares residuals. `psi` and `root`, which is C row by row, are gretl's parameters, and
    `chain` has their derivatives in the ancillary parameters that are reported.
    """

    coefficients: Coefficients
    nobs: int
    n_dropped: int
    cluster_counts: tuple[int, ...]
    loglik_conditional: float
    loglik_marginal: float | None
    loglik_two_step: float
    is_pseudo: bool
    min_eigenvalue: float | None
    tests: dict[str, Test | None]
    steps: list[Step]
    endogenous: list[str]
    excluded: list[str]
    psi: Floats
    root: Floats
    chain: Floats

    @property
    def loglik(self) -> float:
        return self.loglik_conditional + (self.loglik_marginal or 0.0)

    @property
    def criteria(self) -> dict[str, float | None]:
        """Akaike's, Schwarz's, and Hannan and Quinn's. A pseudo-likelihood has none."""
        penalties = {"aic": 2.0, "bic": np.log(self.nobs), "hqc": 2 * np.log(np.log(self.nobs))}
        count = len(self.coefficients.values)
        return {
            name: None if self.is_pseudo else float(count * penalty - 2 * self.loglik)
            for name, penalty in penalties.items()
        }


@dataclass(frozen=True)
class SolvedProbit:
    """A probit with all that its diagnostics need. `vcov` is there if it is a sandwich."""

    problem: ProbitProblem
    theta: Floats
    information: Floats
    estimate: ProbitEstimate
    choice: Choice
    vcov: Family | None
    bread: Floats
    is_hip: bool

    @property
    def scale(self) -> float:
        """The error's standard deviation at the mean of the variance terms."""
        a = self.problem.likelihood.split(self.theta).a
        return float(np.exp(self.problem.variance_centre @ a))


def summarise(
    problem: ProbitProblem,
    reporting: Reporting,
    ascent: Ascent,
    second_step: Ascent,
    choice: Choice,
    small: bool,
    journal: Journal,
) -> SolvedProbit:
    likelihood, sample, theta = problem.likelihood, problem.mean.sample, ascent.theta
    n, p, size = sample.nobs, likelihood.p, likelihood.size
    scored = problem.stream.scored(partial(likelihood.scores, likelihood.split(theta)), size)
    information, family, counts = ascent.best.information, None, tuple[int, ...]()
    if choice == "opg":
        squares = scored.outer([scored.scores], Grouping(as_counts=True), purpose="score products")
        information = squares.matrix
    bread, core = _inverse_root(information), np.eye(size)
    jacobian = reporting.jacobian(theta)
    root = jacobian @ bread
    if choice not in MODEL_BASED:
        family = sandwich_family(choice, scored, journal)
        meat = family.estimate(scored.scores, purpose="score covariance")
        counts, core = meat.cluster_counts, bread.T @ meat.matrix @ bread
        # Stata's factor for maximum likelihood is that of a regression on a constant.
        core *= small_sample_factor(n, 1, meat.clusters) if small else 1.0
        if len(counts) == 2:
            core = without_negative_variances(root, core, reporting.names, journal)
    df = (min(counts) - 1 if counts else n - size) if small else None
    coefficients = Coefficients(
        names=reporting.names,
        values=reporting.values(theta),
        root=root,
        core=core,
        df=sample.strata.df if sample.strata else df,
        constraints=np.empty((0, size + 1)),
        is_survey=sample.strata is not None,
    )
    _check_representable(coefficients)

    gretl, gretl_slopes = reporting.in_gretl_terms(theta)
    b, b_slopes = reporting.orthonormal_jacobian(theta)
    a = likelihood.rows_of[2]
    hypotheses = {
        "overall": (b[sample.constants :], b_slopes[sample.constants :]),
        "endogeneity": (gretl[:p], gretl_slopes[:p]),
        "heteroskedasticity": (theta[a], np.eye(size)[a]),
    }
    wald = replace(coefficients, root=bread).wald
    tests = {name: wald(slopes, at) for name, (at, slopes) in hypotheses.items() if len(at)}
    if likelihood.q and not p and (family is None or reporting.is_hip):
        ratio = 2 * (ascent.best.loglik - second_step.best.loglik)
        tests["heteroskedasticity"] = Test(max(ratio, 0.0), likelihood.q)
    # The ancillary parameters are functions of d and C alone.
    own = [*range(p), *range(likelihood.n_conditional, size)]
    chain = np.linalg.solve(jacobian[size - len(own) :, own].T, gretl_slopes[:, own].T).T
    precision_root = np.zeros((p, p))
    precision_root[likelihood.triangle] = gretl[p:]

    # Stata leaves sampling weights as they are, where the engine has them add up to N.
    is_pseudo = sample.request.weighting == "probability" or sample.strata is not None
    scale = 1 / sample.summer.weight_scale if is_pseudo else 1.0
    constant = p * np.log(2 * np.pi) / 2 + np.log(np.diag(problem.spread)).sum()
    offset = float(likelihood.total_weight * constant)
    estimate = ProbitEstimate(
        coefficients=coefficients,
        nobs=n,
        n_dropped=sample.n_dropped,
        cluster_counts=counts,
        loglik_conditional=scale * ascent.best.conditional,
        loglik_marginal=scale * (ascent.best.marginal - offset) if p else None,
        loglik_two_step=scale * second_step.best.loglik,
        is_pseudo=is_pseudo,
        min_eigenvalue=_min_eigenvalue(problem, reporting.is_hip) if p else None,
        tests=tests,
        steps=[Step(scale * (step.objective - offset), step.change) for step in ascent.steps],
        endogenous=problem.mean.names(problem.endogenous),
        excluded=problem.mean.names(problem.mean.instrument_terms[problem.mean.n_exogenous :]),
        psi=gretl[:p],
        root=precision_root,
        chain=chain.astype(np.float64),
    )
    return SolvedProbit(
        problem, theta, ascent.best.information, estimate, choice, family, bread, reporting.is_hip
    )


def _inverse_root(information: Floats) -> Floats:
    """R, where R R' is the inverse."""
    try:
        factor = np.linalg.cholesky(information)
        if (np.diag(factor) ** 2 > 1e-14 * np.diag(information)).all():
            return solve_triangular(factor, np.eye(len(factor)), lower=True).T
    except np.linalg.LinAlgError:
        pass
    raise DataError(
        "The outer product of the gradients is singular, as when an instrument is a dummy for one "
        "row, or the rows have few distinct values. Use vcov='hessian'."
    )


def _check_representable(coefficients: Coefficients) -> None:
    with np.errstate(all="ignore"):
        lost = ~np.isfinite(coefficients.errors) | (np.abs(coefficients.root).max(axis=1) < 1e-145)
    if lost.any():
        raise beyond_floating_point(np.array(list(coefficients.names.positions))[lost].tolist())


def _min_eigenvalue(problem: ProbitProblem, is_hip: bool) -> float:
    """Cragg and Donald's statistic. gretl's has N - 1 in place of N - L."""
    mean = problem.mean
    k1, count = mean.n_exogenous, mean.n_instruments
    weakest = mean.regressors[:, k1:] @ np.linalg.svd(mean.first_stage[k1:, k1:])[2][-1]
    ratio = np.sum(weakest[:count] ** 2) / np.sum(weakest[count:] ** 2)
    return float(ratio * (mean.sample.nobs - (1 if is_hip else count)) / mean.n_excluded)
