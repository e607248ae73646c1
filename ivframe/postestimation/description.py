"""Summary statistics of the estimation sample, and the effects of a survey's design."""

import numpy as np

from ivframe.arrays import Floats
from ivframe.engine import Grouping, Product, Sample, Shown, show_sample
from ivframe.errors import NotApplicableError
from ivframe.estimators import Solved, SolvedProbit, SolvedSystem
from ivframe.estimators.coefficients import sandwich
from ivframe.estimators.systems.estimate import final_scores


def describe(sample: Sample) -> dict[str, Floats]:
    """Each column's weighted mean, standard deviation, least and greatest value."""
    roles = sample.roles
    instruments = () if sample.request.equations else roles.instruments
    columns = [j for j in (roles.dependent, *roles.exogenous, *roles.endogenous, *instruments) if j]
    total, means, squares = 0.0, np.zeros(len(columns)), np.zeros(len(columns))
    least, most = np.full(len(columns), np.inf), np.full(len(columns), -np.inf)

    def take(shown: Shown) -> None:
        nonlocal total, means, squares, least, most
        weight = float(shown.weights.sum())
        mean = shown.values @ shown.weights / weight
        squares += (shown.values - mean[:, None]) ** 2 @ shown.weights
        squares += (mean - means) ** 2 * total * weight / (total + weight)
        total += weight
        means += (mean - means) * weight / total
        least = np.minimum(least, shown.values.min(axis=1))
        most = np.maximum(most, shown.values.max(axis=1))

    show_sample(sample, [sample.regressors[j].expression for j in columns], (), take)
    deviations = np.sqrt(squares / total * sample.nobs / (sample.nobs - 1))
    table = np.column_stack([means, deviations, least, most])
    return dict(zip((sample.names[j] for j in columns), table, strict=True))


def design_effects(
    solved: Solved | SolvedSystem | SolvedProbit, sample: Sample
) -> tuple[Floats, Floats]:
    """DEFF and DEFT (Kish 1965), against a simple random sample of as many rows.

    DEFF compares with sampling without replacement if the design has an fpc, and DEFT never does.
    """
    coefficients, strata, survey = (
        solved.estimate.coefficients,
        sample.strata,
        sample.request.survey,
    )
    if strata is None or survey is None or solved.vcov is None:
        raise NotApplicableError("design_effects() needs vcov=iv.Survey(...).")
    if isinstance(solved, Solved):
        problem, shift = solved.problem, solved.solution.shift
        scores = [problem.moments(problem.residual(shift))]
        bread = coefficients.root / np.sqrt(problem.error_variance(shift))
    elif isinstance(solved, SolvedProbit):
        scores = [Product(np.eye(len(solved.bread)), np.ones((1, 1)))]
        bread = coefficients.root @ solved.bread.T
    else:
        scores = final_scores(solved.problem, solved.solution)
        bread = coefficients.root @ solved.solution.weighted.root.T
    squares = solved.vcov.sample.outer(scores, Grouping(as_counts=True), purpose="a simple sample")
    scale = sample.summer.weight_scale * strata.population / (strata.rows - 1)
    simple = np.diag(sandwich(bread, scale * squares.matrix))
    ratios = coefficients.errors**2 / np.where(simple > 0, simple, np.nan)
    unsampled = 1 - strata.rows / strata.population if survey.fpc else 1.0
    return ratios / (unsampled if unsampled > 0 else np.nan), np.sqrt(ratios)
