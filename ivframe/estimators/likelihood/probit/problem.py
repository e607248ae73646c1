"""A probit in coordinates where Newton's method does not depend on any column's units."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from ivframe.arrays import Floats
from ivframe.engine import Sample, SampleRows, Subsample
from ivframe.errors import DataError, FormulaError, IdentificationError, counted, listing
from ivframe.estimators.likelihood.probit.likelihood import ProbitLikelihood
from ivframe.estimators.linear.problem import Problem, pose
from ivframe.formula.limits import check_coefficient_count
from ivframe.journal import Journal

LNSIGMA, ANCILLARY = "lnsigma", "ancillary"
_TWO_VALUES = 1e-9


@dataclass(frozen=True)
class ProbitProblem:
    """A probit's sample and likelihood, in orthonormal coordinates.

    `mean` and `variance` are the linear regressions of the outcome on each equation's terms.
    `stream` has the rows as `likelihood` takes them. In a row, the endogenous regressors'
    least-squares residuals are `e @ spread`, and `spread` is lower triangular.
    """

    mean: Problem
    variance: Problem | None
    likelihood: ProbitLikelihood
    stream: SampleRows
    spread: Floats

    @property
    def endogenous(self) -> list[int]:
        return self.mean.terms[self.mean.n_exogenous :]

    @property
    def outcome(self) -> str:
        return self.mean.sample.equation

    @property
    def variance_centre(self) -> Floats:
        """What centring took from the variance terms in a row."""
        if self.variance is None:
            return np.empty(0)
        triangle = self.variance.triangle
        return solve_triangular(triangle[1:, 1:], triangle[0, 1:], trans="T")

    @property
    def root_weight(self) -> float:
        """The length over the sample of a column that has mean square 1."""
        return float(np.sqrt(self.likelihood.total_weight))


def pose_probit(samples: list[Sample], journal: Journal) -> ProbitProblem:
    """`samples` are those of the outcome equation and, if there is one, the variance equation."""
    sample = samples[0]
    mean = pose(sample, journal)
    variance = _pose_variance(samples[1], journal) if len(samples) > 1 else None
    endogenous, root = mean.terms[mean.n_exogenous :], np.sqrt(sample.total_weight)
    count = mean.n_instruments if endogenous else 0
    _check_first_stages(mean, endogenous)

    # In reverse order, so that `spread` is lower triangular, as gretl's C is.
    unexplained = sample.basis.coordinates[:, endogenous[::-1]].copy()
    unexplained[:count] = 0
    residuals, triangle = np.linalg.qr(unexplained)
    signs = np.sign(np.diag(triangle))
    residuals, spread = (residuals * signs)[:, ::-1], (signs[:, None] * triangle)[::-1, ::-1]

    vectors = sample.basis.combinations
    terms = variance.sample.basis.combinations[1 : len(variance.terms)] if variance else vectors[:0]
    groups = [residuals.T @ vectors, mean.regressors.T @ vectors, terms, vectors[:count]]
    combinations = np.vstack([root * np.vstack(groups), sample.as_read(sample.roles.dependent)])
    likelihood = ProbitLikelihood(len(endogenous), len(mean.terms), len(terms), count, root**2)
    check_coefficient_count(likelihood.size)
    if sample.nobs <= likelihood.size:
        raise IdentificationError(
            f"There are too few rows: {counted(sample.nobs, 'observation')} for "
            f"{likelihood.size} parameters, with {counted(sample.n_dropped, 'row')} dropped."
        )
    return ProbitProblem(
        mean, variance, likelihood, SampleRows(sample, combinations), spread / root
    )


def look_at_rows(problem: ProbitProblem, journal: Journal) -> Subsample | None:
    """Check the outcome and the endogenous regressors, and keep some rows to start from."""
    sample, p = problem.mean.sample, problem.likelihood.p
    endogenous = sample.basis.coordinates[:, problem.endogenous]
    lengths = np.hypot.reduce(endogenous, axis=0)
    mixture = np.pad((problem.mean.regressors.T @ endogenous / lengths).T, ((0, 0), (p, 0)))
    centres = problem.root_weight * sample.means(endogenous / lengths)
    look = partial(_look, mixture, centres)
    (counts, moments), held = problem.stream.thinned(look, "outcomes, and rows to start from")

    zeros, ones, others = counts.tolist()
    if others:
        raise DataError(
            f"The outcome {problem.outcome!r} of a probit must be 0 and 1, or Boolean, but it has "
            f"another value in {counted(int(others), 'row')}. Recode it, as in I(y > 0)."
        )
    if not (zeros and ones):
        raise DataError(
            f"The outcome {problem.outcome!r} never varies: it is {int(ones > 0)} in every row of "
            "the sample. A probit needs both 0 and 1."
        )
    # Only a distribution on two points has a kurtosis of 1 plus its squared skewness.
    second, third, fourth = moments / sample.total_weight
    is_binary = fourth * second - third**2 - second**3 <= _TWO_VALUES * fourth * second
    if names := problem.mean.names(np.array(problem.endogenous, int)[is_binary].tolist()):
        verb = "has" if len(names) == 1 else "each have"
        journal.warn(
            f"The endogenous {listing(names)} {verb} only two values, but this model assumes a "
            "continuous one with normal errors, and is inconsistent otherwise. Consider tsls."
        )
    return held


def _look(mixture: Floats, centres: Floats, values: Floats, weights: Floats) -> list[Floats]:
    zeros, ones = (np.count_nonzero(values[-1] == outcome) for outcome in (0, 1))
    deviations = mixture @ values[: mixture.shape[1]] - centres[:, None]
    squares = deviations * deviations
    powers = np.array([squares, squares * deviations, squares * squares])
    return [np.array([zeros, ones, len(weights) - zeros - ones], float), powers @ weights]


def _pose_variance(sample: Sample, journal: Journal) -> Problem:
    remarks = Journal()
    problem = pose(sample, remarks)
    omitted = [column for column in sample.roles.exogenous if column not in problem.terms]
    constant = [j for j in omitted if not sample.basis.spans(problem.terms[1:], j)]
    if names := [*problem.names(constant), *sample.constant_terms]:
        raise DataError(
            f"The variance equation cannot have a constant, and {listing(names)} is one, alone or "
            "with the other terms of het=. The scale of a probit is not identified: leave it out."
        )
    journal.adopt(remarks, "In the variance equation: ")
    return problem


def _check_first_stages(mean: Problem, endogenous: list[int]) -> None:
    sample = mean.sample
    if exact := [j for j in endogenous if j not in sample.basis.pivots]:
        raise IdentificationError(
            f"The instruments and the other regressors explain {listing(mean.names(exact))} "
            "exactly, so its first stage has no error. Treat it as exogenous."
        )
    for name in {sample.equation, *mean.names(endogenous)} & {LNSIGMA, ANCILLARY}:
        raise FormulaError(f"A probit has its own equation called {name!r}. Rename the column.")
