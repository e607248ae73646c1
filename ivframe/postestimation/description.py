"""Summary statistics of the estimation sample, and the effects of a survey's design."""

import numpy as np

from ivframe.arrays import Floats
from ivframe.engine import Grouping, Sample, Shown, show_sample
from ivframe.errors import NotApplicableError
from ivframe.estimators import Solved
from ivframe.estimators.coefficients import sandwich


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


def design_effects(solved: Solved) -> tuple[Floats, Floats]:
    """DEFF and DEFT (Kish 1965), against a simple random sample of as many rows.

    DEFF compares with sampling without replacement if the design has an fpc, and DEFT never does.
    """
    problem, coefficients, shift = (
        solved.problem,
        solved.estimate.coefficients,
        solved.solution.shift,
    )
    sample, strata, survey = problem.sample, problem.sample.strata, problem.sample.request.survey
    if strata is None or survey is None:
        raise NotApplicableError("design_effects() needs vcov=iv.Survey(...).")
    moments = [problem.moments(problem.residual(shift))]
    squares = sample.outer(moments, Grouping(as_counts=True), purpose="simple random sample").matrix
    meat = squares * sample.summer.weight_scale * strata.population / (strata.rows - 1)
    simple = np.diag(sandwich(coefficients.root, meat / problem.error_variance(shift)))
    ratios = coefficients.errors**2 / np.where(simple > 0, simple, np.nan)
    unsampled = 1 - strata.rows / strata.population if survey.fpc else 1.0
    return ratios / (unsampled if unsampled > 0 else np.nan), np.sqrt(ratios)
