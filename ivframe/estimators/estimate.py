"""Takes a solution back to the user's units, with its covariance and statistics of fit."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtrc, fdtrc

from ivframe.arrays import Floats
from ivframe.errors import DataError, listing
from ivframe.estimators.iteration import Step
from ivframe.estimators.problem import Problem, Solution
from ivframe.estimators.weighting import least_eigenvalue_sign
from ivframe.journal import Journal


@dataclass(frozen=True)
class Test:
    """A chi-squared statistic, or an F if it has denominator degrees of freedom."""

    statistic: float
    df: int
    df_denom: int | None = None

    @property
    def p_value(self) -> float:
        if self.df_denom is None:
            return float(chdtrc(self.df, self.statistic))
        return float(fdtrc(self.df, self.df_denom, self.statistic))


@dataclass(frozen=True)
class Estimate:
    """Every number of a linear fit. It holds no rows and nothing of the source."""

    coefficients: dict[str, float]
    covariance: Floats
    instruments: list[str]
    n_exogenous: int
    moment_covariance: Floats
    omitted: list[str]
    nobs: int
    n_dropped: int
    cluster_counts: tuple[int, ...]
    df_resid: int
    small: bool
    rss: float
    rmse: float
    r2: float | None
    adj_r2: float | None
    wald: Test | None
    j: Test | None
    kappa: float | None
    steps: list[Step] | None


def summarise(problem: Problem, solution: Solution, small: bool, journal: Journal) -> Estimate:
    sample, k = problem.sample, len(problem.terms)
    n, constants, clusters = (
        sample.nobs,
        int(sample.request.model.intercept),
        solution.meat.clusters,
    )
    df_resid = n - k if clusters is None else clusters - 1
    factor = 1.0
    if small:
        factor = n / (n - k) if clusters is None else clusters / (clusters - 1) * (n - 1) / (n - k)

    bread = solve_triangular(problem.triangle, problem.scale * solution.bread)
    meat = _without_negative_variances(problem, solution, journal)
    with np.errstate(all="ignore"):
        covariance = factor * _sandwich(bread, meat)
        _check_representable(problem, bread, covariance)
        instruments = sample.basis.coordinates[: problem.n_instruments, problem.instrument_terms]
        moment_covariance = _sandwich(problem.scale * instruments.T, solution.moments.matrix) / n

    rss = problem.scale**2 * problem.error_variance(solution.shift) * n
    total = float(np.sum(problem.ols[constants:] ** 2)) + problem.scale**2
    is_constant = problem.is_perfect and sample.basis.spans(
        problem.terms[:constants], sample.roles.dependent
    )
    r2 = None if is_constant else 1 - rss / total
    wald = _wald(problem, solution, factor * meat, constants, journal)
    if wald is not None and small:
        wald = Test(wald.statistic / wald.df, wald.df, df_resid)
    return Estimate(
        coefficients=problem.coefficients(solution.shift),
        covariance=covariance,
        instruments=problem.names(problem.instrument_terms),
        n_exogenous=problem.n_exogenous,
        moment_covariance=moment_covariance,
        omitted=problem.omitted,
        nobs=n,
        n_dropped=sample.n_dropped,
        cluster_counts=solution.meat.cluster_counts,
        df_resid=df_resid,
        small=small,
        rss=rss,
        rmse=float(np.sqrt(rss / (n - k if small else n))),
        r2=r2,
        adj_r2=None if r2 is None else 1 - (1 - r2) * (n - constants) / (n - k),
        wald=wald,
        j=None if solution.j is None else Test(solution.j, problem.n_overidentifying),
        kappa=solution.kappa,
        steps=solution.steps,
    )


def _sandwich(bread: Floats, meat: Floats) -> Floats:
    product = bread @ meat @ bread.T
    symmetric = (product + product.T) / 2
    # A variance that is truly zero can round to just below it.
    np.fill_diagonal(symmetric, np.maximum(np.diag(symmetric), 0))
    return symmetric


def _without_negative_variances(problem: Problem, solution: Solution, journal: Journal) -> Floats:
    """Two-way clustering subtracts, so S can be indefinite. It is mended only if that shows."""
    meat = solution.meat.matrix
    if len(solution.meat.cluster_counts) < 2:
        return meat
    bread = solve_triangular(problem.triangle, solution.bread)
    bread /= np.hypot.reduce(bread, axis=1, keepdims=True)
    negative = np.vecdot(bread @ meat, bread) < -1e-11 * problem.error_variance(solution.shift)
    if not negative.any():
        return meat
    terms = [name for name, bad in zip(problem.names(problem.terms), negative, strict=True) if bad]
    journal.warn(
        f"Two-way clustering gave a negative variance for {listing(terms)}, so the negative "
        "eigenvalues of the moments' covariance were set to zero."
    )
    values, vectors = np.linalg.eigh(meat)
    mended: Floats = (vectors * np.maximum(values, 0)) @ vectors.T
    return mended


def _check_representable(problem: Problem, bread: Floats, covariance: Floats) -> None:
    sizes = np.abs(bread).max(axis=1)
    lost = ~np.isfinite(np.diag(covariance)) | ((sizes > 0) & (sizes < 1e-140))
    if not 1e-140 < (problem.scale or 1) < 1e150:
        names = [problem.sample.names[problem.sample.roles.dependent]]
    else:
        names = [
            n for n, is_lost in zip(problem.names(problem.terms), lost, strict=True) if is_lost
        ]
    if names:
        raise DataError(
            f"The variances of {listing(names)} are beyond the range of floating point. Rescale."
        )


def _wald(
    problem: Problem, solution: Solution, meat: Floats, constants: int, journal: Journal
) -> Test | None:
    """That every coefficient but the intercept is zero."""
    df = len(problem.terms) - constants
    if not df or problem.is_perfect:
        return None
    k1, clusters = problem.n_exogenous, solution.meat.clusters
    typical = problem.error_variance(solution.shift)
    # In units of each row's length, so that a weak instrument does not look like singularity.
    lengths = np.linalg.norm(solution.bread[constants:], axis=1)
    covariance = _sandwich(solution.bread[constants:] / lengths[:, None], meat)
    # With as many clusters as controls S must be singular, yet the slopes can still be tested.
    controls = meat[:k1, :k1] if clusters is None or clusters > k1 else meat[:0, :0]
    if least_eigenvalue_sign(covariance, typical) < 1 or not least_eigenvalue_sign(
        controls, typical
    ):
        journal.note(
            "The model's Wald test is not reported: the covariance is not positive definite, as "
            "with more terms than clusters, or a dummy for one row or one cluster."
        )
        return None
    slopes = (problem.ols / problem.scale + solution.shift)[constants:] / lengths
    return Test(float(slopes @ np.linalg.solve(covariance, slopes)), df)
