"""Takes a system's solution back to the user's units, with its covariance and statistics."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ivframe.arrays import Floats
from ivframe.covariance import Family, MomentCovariance
from ivframe.engine import Product
from ivframe.estimators.coefficients import (
    Coefficients,
    Test,
    small_sample_factor,
    without_negative_variances,
)
from ivframe.estimators.iteration import Iteration
from ivframe.estimators.linear.estimate import (
    NOT_POSITIVE_DEFINITE,
    Statistics,
    check_representable,
    residual_df,
    sample_statistics,
)
from ivframe.estimators.restrictions import RowSpace
from ivframe.estimators.systems import gls
from ivframe.estimators.systems.constraints import LinearConstraints
from ivframe.estimators.systems.model import SystemModel
from ivframe.estimators.systems.pairwise import true_errors
from ivframe.estimators.systems.problem import SystemProblem
from ivframe.journal import Journal


@dataclass(frozen=True)
class SystemSolution:
    """What feasible GLS finds. `sigma` weighted the estimate, and `first_shift` is OLS or 2SLS."""

    weighted: gls.GlsEstimate
    sigma: Floats
    constraints: LinearConstraints
    independence: Test | None
    steps: list[Iteration] | None
    is_pairwise: bool
    is_diagonal: bool
    first_shift: Floats


@dataclass(frozen=True)
class SystemEstimate:
    """Every number of a system's fit. It holds no rows and nothing of the source.

    `true_errors` differ from the reported ones only after the pairwise method.
    `ignores_correlation` says that the covariance between equations was taken to be zero.
    """

    coefficients: Coefficients
    equations: dict[str, Statistics]
    sigma: Floats
    true_errors: Floats
    independence: Test | None
    constraints: list[str]
    endogenous: list[str]
    instruments: list[str]
    covariance: str
    ignores_correlation: bool


def summarise_system(
    problem: SystemProblem,
    solution: SystemSolution,
    vcov: Family | None,
    small: bool,
    dfk: bool,
    journal: Journal,
) -> SystemEstimate:
    small = small and not problem.stack.origin.strata
    coefficients, clusters, df = _coefficients(problem, solution, vcov, small, journal)
    root, shift, equations = coefficients.root, solution.weighted.shift, {}
    for label, equation, part in zip(problem.labels, problem.equations, problem.parts, strict=True):
        with np.errstate(all="ignore"):
            check_representable(equation, root[part], coefficients.covariance[part, part])
        slopes = range(part.start + equation.sample.constants, part.stop)
        equations[label] = replace(
            sample_statistics(equation, shift[part], clusters, small or dfk),
            df_resid=df,
            wald=_wald(coefficients, slopes, label, journal),
            steps=solution.steps,
        )
    is_misreported = solution.is_pairwise and vcov is None
    return SystemEstimate(
        coefficients=coefficients,
        equations=equations,
        sigma=solution.sigma * np.outer(problem.scales, problem.scales),
        true_errors=true_errors(
            problem, solution.sigma, solution.weighted.root, coefficients, journal
        )
        if is_misreported
        else coefficients.errors,
        independence=solution.independence,
        constraints=solution.constraints.texts,
        endogenous=_distinct([e.names(e.terms[e.n_exogenous :]) for e in problem.equations]),
        instruments=_distinct([e.names(e.instrument_terms) for e in problem.equations])
        if problem.is_instrumented
        else [],
        covariance="unadjusted" if vcov is None else vcov.description,
        ignores_correlation=solution.is_diagonal and vcov is None,
    )


def _coefficients(
    problem: SystemProblem,
    solution: SystemSolution,
    vcov: Family | None,
    small: bool,
    journal: Journal,
) -> tuple[Coefficients, tuple[int, ...], int]:
    """With the numbers of clusters, and the residual degrees of freedom."""
    weighted, constraints = solution.weighted, solution.constraints
    values, root = problem.coefficients(weighted.shift), problem.to_units @ weighted.root
    for position, value in constraints.fixed.items():
        values[position], root[position] = value, 0.0

    strata = problem.stack.origin.strata
    n_free = weighted.root.shape[1]
    core, clusters = np.eye(n_free), tuple[int, ...]()
    if vcov is not None:
        meat = _meat(problem, solution, vcov, small)
        core, clusters = weighted.root.T @ meat.matrix @ weighted.root, meat.cluster_counts
        if len(clusters) == 2:
            core = without_negative_variances(root, core, problem.names, journal)
    df = residual_df(sum(e.nobs for e in problem.equations), n_free, clusters)
    df = strata.df if strata else df
    coefficients = Coefficients(
        problem.names,
        values,
        root,
        core,
        df if small or strata else None,
        constraints.rows,
        bool(strata),
    )
    return coefficients, clusters, df


def final_scores(problem: SystemProblem, solution: SystemSolution) -> list[Product]:
    """X'We. Where W depends on the row, the covariance's own stack applies it."""
    residuals = problem.residuals(solution.weighted.shift)
    if solution.is_pairwise or problem.sample.is_balanced:
        residuals = residuals @ np.linalg.inv(solution.sigma)
    return problem.scores(residuals)


def _meat(
    problem: SystemProblem, solution: SystemSolution, vcov: Family, small: bool
) -> MomentCovariance:
    """The covariance of the scores X'We, whose unit is a row with all its equations."""
    meat = vcov.estimate(*final_scores(problem, solution), purpose="covariance of the scores")
    if small:
        meat = replace(meat, matrix=meat.matrix * small_sample_factors(problem, meat.clusters))
    return meat


def small_sample_factors(system: SystemModel, clusters: Any) -> Floats:
    """For each entry of the meat, the geometric mean of its two equations' factors."""
    each = [small_sample_factor(e.nobs, e.n_params, clusters) for e in system.equations]
    roots: Floats = np.sqrt(each).T[..., system.owners]
    return roots[..., :, None] * roots[..., None, :]


def _wald(coefficients: Coefficients, slopes: range, label: str, journal: Journal) -> Test | None:
    """That an equation's slopes are zero, but for those that the constraints already settle."""
    space, units = RowSpace(coefficients.constraints), np.eye(len(coefficients.values) + 1)
    free = [j for j in slopes if space.add(units[j])[:-1].any()]
    if not free:
        return None
    wald = coefficients.wald(units[free, :-1], coefficients.values[free])
    if wald is None:
        journal.note(f"The Wald test of {label!r} is not reported: {NOT_POSITIVE_DEFINITE}.")
    return wald


def _distinct(lists: list[list[str]]) -> list[str]:
    return list(dict.fromkeys(name for names in lists for name in names))
