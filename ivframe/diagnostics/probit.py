"""Tests after a probit.

- Wald tests that the slopes, the error correlations or the variance terms are zero. Without
  endogenous regressors the last is a likelihood ratio, where the covariance trusts the likelihood.
- Overidentification: the score test of adding the first instruments to the outcome equation.
  Which ones makes no difference unless there is a variance equation.
- Normality (Chesher and Irish 1987): the score test of a third and a fourth moment.

A score test is N - RSS from regressing 1 on all the scores. Under a sandwich covariance it is the
robust form (Boos 1992), which takes the estimates' share out of the extra scores.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ivframe.arrays import Floats
from ivframe.covariance import family_of
from ivframe.diagnostics.forms import quadratic
from ivframe.engine import Product
from ivframe.errors import NotApplicableError
from ivframe.estimators import Findings, ProbitEstimate, SolvedProbit, Test
from ivframe.estimators.likelihood.probit.likelihood import (
    LatentIndex,
    ProbitLikelihood,
    ProbitParameters,
    tails,
)
from ivframe.estimators.linear.estimate import NOT_POSITIVE_DEFINITE
from ivframe.journal import Journal

# How the index would move with each parameter that the null leaves out.
_Directions = Callable[[LatentIndex, Floats], Floats]

_NULLS = {
    "overall": "every slope of the outcome equation is zero",
    "endogeneity": "the endogenous regressors are exogenous",
    "heteroskedasticity": "the error's variance is constant",
    "overid": "the instruments are rightly left out of the outcome equation",
    "normality": "the error is normal",
}
_BY_ORDER = (
    "With a variance equation, the overidentification test depends on which instruments it adds "
    "to the outcome equation. It takes those listed first."
)
_NOT_VALID = (
    "This is gretl's {} statistic, which is not chi-squared. Leave out compat= for one that is."
)


def from_estimates(estimate: ProbitEstimate, name: str) -> Findings:
    """One of the tests that need no rows."""
    test = estimate.tests[name]
    notes = [] if test else [f"The {name} test is not reported: {NOT_POSITIVE_DEFINITE}."]
    return Findings(f"Test of {name}", _NULLS[name], {name: test}, notes)


def overid(solved: SolvedProbit) -> Findings:
    likelihood, mean = solved.problem.likelihood, solved.problem.mean
    df = mean.n_overidentifying
    if not (likelihood.p and df):
        raise NotApplicableError(
            "overid() needs an endogenous regressor, and more instruments than those."
        )
    if solved.is_hip:
        statistic = _explained(solved, _gretl_overid(solved))
        notes, doubts = [], [_NOT_VALID.format("overidentification")]
    else:
        spare = np.eye(df, mean.n_instruments, mean.n_exogenous)
        statistic = _score_test(solved, partial(_added, spare, likelihood.rows_of[3]), df)
        notes, doubts = [_BY_ORDER] if likelihood.q else [], []
    tests = {"overid": Test(statistic, df)}
    return Findings("Test of overidentifying restrictions", _NULLS["overid"], tests, notes, doubts)


def normality(solved: SolvedProbit) -> Findings:
    likelihood, doubts = solved.problem.likelihood, []
    if solved.is_hip:
        at = likelihood.split(solved.theta)
        statistic = _explained(solved, partial(_gretl_normality, likelihood, at, solved.scale))
        doubts += [_NOT_VALID.format("normality")] if likelihood.q else []
    else:
        statistic = _score_test(solved, lambda rows, _: _higher_moments(rows.t), 2)
    return Findings(
        "Test of normality", _NULLS["normality"], {"normality": Test(statistic, 2)}, doubts=doubts
    )


def _added(spare: Floats, instruments: slice, rows: LatentIndex, values: Floats) -> Floats:
    return spare @ values[instruments] * rows.shrink


def _higher_moments(t: Floats) -> Floats:
    return np.array([2 + t * t, t * (3 + t * t)])


def _score_test(solved: SolvedProbit, directions: _Directions, count: int) -> float:
    problem, likelihood = solved.problem, solved.problem.likelihood
    at = likelihood.split(solved.theta)
    scores = partial(_extended_scores, likelihood, at, directions)
    if solved.vcov is None:
        return _explained(solved, scores)
    sums, crossed = problem.stream.total(
        partial(_extra_sums, likelihood, at, directions), "score test"
    )
    nuisance = np.linalg.solve(solved.information, likelihood.mixture(at) @ crossed)
    scored = problem.stream.scored(scores, likelihood.size + count)
    efficient = Product(np.vstack([-nuisance, np.eye(count)]), scored.scores.right)
    family = family_of(solved.choice, scored, Journal())
    covariance = family.estimate(efficient, purpose="score test")
    return quadratic(sums, covariance, 0.0, "The score test")


def _extended_scores(
    likelihood: ProbitLikelihood, at: ProbitParameters, directions: _Directions, values: Floats
) -> Floats:
    rows = likelihood.index(at, values)
    extra = directions(rows, values) * tails(rows.v, values[-1])[1]
    return np.vstack([likelihood.scores(at, values), extra])


def _extra_sums(
    likelihood: ProbitLikelihood,
    at: ProbitParameters,
    directions: _Directions,
    values: Floats,
    weights: Floats,
) -> list[Floats]:
    """The extra scores, and their information with the index's own slopes."""
    rows = likelihood.index(at, values)
    (_, residual, curvature), extra = tails(rows.v, values[-1]), directions(rows, values) * weights
    return [extra @ residual, (likelihood.slopes(rows, values) * curvature) @ extra.T]


def _explained(solved: SolvedProbit, regressors: Callable[[Floats], Floats]) -> float:
    """N - RSS from the regression of 1."""
    sums, squares = solved.problem.stream.total(partial(_with_one, regressors), "score test")
    units = np.sqrt(np.diag(squares))
    slopes = np.linalg.lstsq(squares / np.outer(units, units), sums / units, rcond=1e-14)[0]
    return float(sums / units @ slopes)


def _with_one(
    regressors: Callable[[Floats], Floats], values: Floats, weights: Floats
) -> list[Floats]:
    made = regressors(values)
    return [made @ weights, (made * weights) @ made.T]


def _gretl_normality(
    likelihood: ProbitLikelihood, at: ProbitParameters, scale: float, values: Floats
) -> Floats:
    """Its index is not divided by the standard deviation."""
    rows = likelihood.index(at, values)
    sigma = scale / rows.shrink * np.ones_like(rows.t)
    index = rows.t * sigma
    extra = _higher_moments(index) * np.array([sigma**3, sigma**4]) * tails(index, values[-1])[1]
    return np.vstack([likelihood.scores(at, values), extra])


def _gretl_overid(solved: SolvedProbit) -> Callable[[Floats], Floats]:
    """Its index has standardised residuals in place of the first stages' errors, and no psi."""
    problem, likelihood = solved.problem, solved.problem.likelihood
    at, (e, _, w, z) = likelihood.split(solved.theta), likelihood.rows_of
    n, k, p = problem.mean.sample.nobs, likelihood.k, likelihood.p
    slopes = solved.estimate.coefficients.values[k - p : k] / solved.scale
    standardised = problem.spread / np.hypot.reduce(problem.spread, axis=0) * np.sqrt(1 - 1 / n)
    remaining = np.sqrt(1 - solved.estimate.psi @ solved.estimate.psi)
    spread, centre = problem.spread, problem.variance_centre

    def regressors(values: Floats) -> Floats:
        rows, residuals = likelihood.index(at, values), standardised.T @ values[e]
        errors = spread.T @ (values[e] - at.first_stages @ values[z])
        t = remaining * rows.t + slopes @ (residuals - errors) * rows.shrink
        terms = values[w] + centre[:, None]
        parts = [values[z] * rows.shrink, residuals * rows.shrink, t * terms]
        return np.vstack(parts) * tails(t, values[-1])[1]

    return regressors
