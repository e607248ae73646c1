"""A probit's maximum in the user's units, with its covariance, likelihoods and Wald tests."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ivframe.arrays import Floats
from ivframe.covariance import Choice, Family, family_of
from ivframe.engine import Grouping
from ivframe.errors import DataError
from ivframe.estimators.coefficients import (
    Coefficients,
    Test,
    small_sample_factor,
    without_negative_variances,
)
from ivframe.estimators.guards import Guard
from ivframe.estimators.iteration import Iteration
from ivframe.estimators.likelihood.probit.likelihood import ProbitAscent
from ivframe.estimators.likelihood.probit.parameters import ParameterMap, ReportedParameters
from ivframe.estimators.likelihood.probit.problem import ProbitProblem
from ivframe.estimators.linear.estimate import residual_df
from ivframe.estimators.linear.problem import beyond_floating_point
from ivframe.estimators.matrices import upper_inverse
from ivframe.formula import Names
from ivframe.journal import Journal

MODEL_BASED = {"opg": "outer product of gradients", "hessian": "observed information"}
# A standard error of the log of b's scale that by itself holds every z under 2.
_VAGUE_SCALE = 0.5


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
    steps: list[Iteration]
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


def summarise_probit(
    problem: ProbitProblem,
    parameter_map: ParameterMap,
    ascent: ProbitAscent,
    second_step: ProbitAscent,
    choice: Choice,
    small: bool,
    journal: Journal,
) -> SolvedProbit:
    likelihood, mean, sample = problem.likelihood, problem.mean, problem.mean.sample
    theta, p = ascent.theta, likelihood.p
    covariance = _covariance(problem, ascent, choice, small, journal)
    reported = parameter_map.linearised(theta)
    coefficients = _coefficients(problem, parameter_map.names, reported, covariance, small, journal)
    tests = _wald_tests(problem, reported, theta, replace(coefficients, root=covariance.bread))
    _warn_of_vague_scale(problem, covariance, journal)
    if likelihood.q and not p and (covariance.family is None or parameter_map.is_hip):
        ratio = 2 * (ascent.best.loglik - second_step.best.loglik)
        tests["heteroskedasticity"] = Test(max(ratio, 0.0), likelihood.q)

    # Stata leaves sampling weights as they are, where the engine has them add up to N.
    is_pseudo = sample.request.weighting == "probability" or sample.strata is not None
    scale = 1 / sample.weight_scale if is_pseudo else 1.0
    constant = p * np.log(2 * np.pi) / 2 + np.log(np.diag(problem.spread)).sum()
    offset = float(likelihood.total_weight * constant)
    # gretl's minimum eigenvalue has N - 1 in place of N - L.
    df = sample.nobs - (1 if parameter_map.is_hip else mean.n_instruments)
    estimate = ProbitEstimate(
        coefficients=coefficients,
        nobs=sample.nobs,
        n_dropped=sample.n_dropped,
        cluster_counts=covariance.cluster_counts,
        loglik_conditional=scale * ascent.best.conditional,
        loglik_marginal=scale * (ascent.best.marginal - offset) if p else None,
        loglik_two_step=scale * second_step.best.loglik,
        is_pseudo=is_pseudo,
        min_eigenvalue=mean.min_eigenvalue(df) if p else None,
        tests=tests,
        steps=[Iteration(scale * (step.objective - offset), step.change) for step in ascent.steps],
        endogenous=mean.names(problem.endogenous),
        excluded=mean.names(mean.instrument_terms[mean.n_exogenous :]),
        psi=reported.psi[0],
        root=reported.root,
        chain=reported.chain,
    )
    return SolvedProbit(
        problem=problem,
        theta=theta,
        information=ascent.best.information,
        estimate=estimate,
        choice=choice,
        vcov=covariance.family,
        bread=covariance.bread,
        is_hip=parameter_map.is_hip,
    )


@dataclass(frozen=True)
class _Covariance:
    """The covariance of the likelihood's own parameters, which is `bread @ core @ bread.T`."""

    bread: Floats
    core: Floats
    family: Family | None = None
    cluster_counts: tuple[int, ...] = ()


def _covariance(
    problem: ProbitProblem, ascent: ProbitAscent, choice: Choice, small: bool, journal: Journal
) -> _Covariance:
    likelihood, information = problem.likelihood, ascent.best.information
    scores = partial(likelihood.scores, likelihood.split(ascent.theta))
    scored = problem.stream.scored(scores, likelihood.size)
    if choice == "opg":
        squares = scored.outer([scored.scores], Grouping(as_counts=True), purpose="score products")
        information = squares.matrix
    bread = _inverse_root(information)
    if choice in MODEL_BASED:
        return _Covariance(bread, np.eye(likelihood.size))
    family = family_of(choice, scored, journal)
    meat = family.estimate(scored.scores, purpose="score covariance")
    # Stata's factor for maximum likelihood is that of a regression on a constant.
    factor = small_sample_factor(problem.mean.sample.nobs, 1, meat.clusters) if small else 1.0
    return _Covariance(bread, bread.T @ meat.matrix @ bread * factor, family, meat.cluster_counts)


def _coefficients(
    problem: ProbitProblem,
    names: Names,
    reported: ReportedParameters,
    covariance: _Covariance,
    small: bool,
    journal: Journal,
) -> Coefficients:
    sample, counts, size = problem.mean.sample, covariance.cluster_counts, problem.likelihood.size
    root, core = reported.jacobian @ covariance.bread, covariance.core
    if len(counts) == 2:
        core = without_negative_variances(root, core, names, journal)
    df = residual_df(sample.nobs, size, counts) if small else None
    coefficients = Coefficients(
        names=names,
        values=reported.values,
        root=root,
        core=core,
        df=sample.strata.df if sample.strata else df,
        constraints=np.empty((0, size + 1)),
        is_survey=sample.strata is not None,
    )
    _check_representable(coefficients)
    return coefficients


def _wald_tests(
    problem: ProbitProblem, reported: ReportedParameters, theta: Floats, of_theta: Coefficients
) -> dict[str, Test | None]:
    """`of_theta` has the covariance of the likelihood's own parameters."""
    constants, a = problem.mean.sample.constants, problem.likelihood.rows_of[2]
    b, b_slopes = reported.orthonormal
    hypotheses = {
        "overall": (b[constants:], b_slopes[constants:]),
        "endogeneity": reported.psi,
        "heteroskedasticity": (theta[a], np.eye(len(theta))[a]),
    }
    return {name: of_theta.wald(slopes, at) for name, (at, slopes) in hypotheses.items() if len(at)}


def _warn_of_vague_scale(problem: ProbitProblem, covariance: _Covariance, journal: Journal) -> None:
    slopes = problem.variance_centre @ covariance.bread[problem.likelihood.rows_of[2]]
    if slopes @ covariance.core @ slopes > _VAGUE_SCALE**2:
        journal.warn(
            "The outcome's coefficients are relative to the error's standard deviation where the "
            "terms of het= are zero, which the data hardly determine. Their Wald tests can then "
            "miss strong effects. Subtract a typical value from each term, or use margins()."
        )


def _inverse_root(information: Floats) -> Floats:
    """R, where R R' is the inverse."""
    factor = Guard().cholesky(information)
    if factor is not None and (np.diag(factor) ** 2 > 1e-14 * np.diag(information)).all():
        return upper_inverse(factor.T)
    raise DataError(
        "The outer product of the gradients is singular, as when an instrument is a dummy for one "
        "row, or the rows have few distinct values. Use vcov='hessian'."
    )


def _check_representable(coefficients: Coefficients) -> None:
    with np.errstate(all="ignore"):
        lost = ~np.isfinite(coefficients.errors) | (np.abs(coefficients.root).max(axis=1) < 1e-145)
    if lost.any():
        raise beyond_floating_point(np.array(list(coefficients.names.positions))[lost].tolist())
