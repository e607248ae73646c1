"""Summary statistics of the estimation sample, and the effects of a survey's design."""

from functools import reduce
from itertools import starmap

import numpy as np

from ivframe.arrays import Floats
from ivframe.engine import Grouping, Product, Sample
from ivframe.errors import NotApplicableError
from ivframe.estimators import Solved, SolvedProbit, SolvedSystem
from ivframe.estimators.coefficients import sandwich
from ivframe.estimators.systems.estimate import final_scores
from ivframe.postestimation.indicators import CodedProducts


def describe(sample: Sample) -> dict[str, Floats]:
    """Each column's weighted mean, standard deviation, least and greatest value."""
    roles = sample.roles
    instruments = () if sample.request.equations else roles.instruments
    columns = [j for j in (roles.dependent, *roles.exogenous, *roles.endogenous, *instruments) if j]
    products = CodedProducts.of([sample.regressors[j].expression for j in columns])

    def term(values: Floats, weights: Floats) -> list[Floats]:
        return reduce(_pooled, starmap(_summary, products.blocks(values, weights)))

    total, means, squares, least, most = sample.total(products.read, (), term, _pooled)[()]
    deviations = np.sqrt(squares / total * sample.nobs / (sample.nobs - 1))
    table = np.column_stack([means, deviations, least, most])
    return dict(zip((sample.names[j] for j in columns), table, strict=True))


def _summary(values: Floats, weights: Floats) -> list[Floats]:
    total = np.array(weights.sum())
    means = values @ weights / total
    squares = (values - means[:, None]) ** 2 @ weights
    return [total, means, squares, values.min(axis=1), values.max(axis=1)]


def _pooled(ours: list[Floats], theirs: list[Floats]) -> list[Floats]:
    total, distance = ours[0] + theirs[0], theirs[1] - ours[1]
    means = ours[1] + distance * theirs[0] / total
    squares = ours[2] + theirs[2] + distance**2 * ours[0] * theirs[0] / total
    return [total, means, squares, np.minimum(ours[3], theirs[3]), np.maximum(ours[4], theirs[4])]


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
    scale = sample.weight_scale * strata.population / (strata.rows - 1)
    simple = np.diag(sandwich(bread, scale * squares.matrix))
    ratios = coefficients.errors**2 / np.where(simple > 0, simple, np.nan)
    unsampled = 1 - strata.rows / strata.population if survey.fpc else 1.0
    return ratios / (unsampled if unsampled > 0 else np.nan), np.sqrt(ratios)
