"""A linear model in coordinates where the algebra is well-conditioned, whatever the units."""

from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from ivframe.arrays import Floats
from ivframe.covariance import MomentCovariance
from ivframe.engine import Product, Roles, Sample
from ivframe.errors import DataError, listing
from ivframe.estimators.iteration import Iteration
from ivframe.estimators.linear.identification import (
    check_counts,
    check_rank,
    warn_if_nearly_collinear,
)
from ivframe.formula import Name
from ivframe.journal import Journal


@dataclass(frozen=True)
class Problem:
    """y = X b + u, with the regressors made orthonormal and the OLS fit taken out of y.

    X is `regressors @ triangle`, and y is `regressors @ ols + scale * outcome`, where `outcome`
    has length 1, or 0 in a perfect fit. The instruments are the first basis vectors, the
    exogenous regressors first of all. An estimator finds a `shift` away from OLS.
    """

    sample: Sample
    terms: list[int]
    instrument_terms: list[int]
    omitted: list[str]
    n_exogenous: int
    regressors: Floats
    triangle: Floats
    ols: Floats
    outcome: Floats
    scale: float

    @property
    def n_instruments(self) -> int:
        return len(self.instrument_terms)

    @property
    def n_excluded(self) -> int:
        return self.n_instruments - self.n_exogenous

    @property
    def n_overidentifying(self) -> int:
        return self.n_instruments - len(self.terms)

    @property
    def is_perfect(self) -> bool:
        return self.scale == 0

    @property
    def zx(self) -> Floats:
        """Z'X, which also holds the fitted values of X."""
        return self.regressors[: self.n_instruments]

    @property
    def excluded(self) -> Floats:
        """The excluded instruments, with the exogenous regressors partialled out."""
        return np.eye(len(self.outcome), self.n_excluded, -self.n_exogenous)

    def min_eigenvalue(self, df: float) -> float:
        """Cragg and Donald's statistic, with `df` for the first stages' residuals."""
        k1, count = self.n_exogenous, self.n_instruments
        weakest = self.regressors[:, k1:] @ np.linalg.svd(self.zx[k1:, k1:])[2][-1]
        ratio = np.sum(weakest[:count] ** 2) / np.sum(weakest[count:] ** 2)
        return float(ratio * df / self.n_excluded)

    def names(self, columns: list[int]) -> list[str]:
        return [self.sample.names[column] for column in columns]

    def coefficient_names(self, equation: str | None = None) -> list[Name]:
        sample = self.sample
        return [Name(sample.names[j], sample.terms[j], equation) for j in self.terms]

    def omitted_names(self, equation: str | None = None) -> list[Name]:
        return [Name(name, name, equation) for name in self.omitted]

    def residual(self, shift: Floats) -> Floats:
        return self.outcome - self.regressors @ shift

    def error_variance(self, shift: Floats) -> float:
        return float(1 + shift @ shift) / self.sample.n_free

    def moments(self, residuals: Floats) -> Product:
        """The instruments times one residual, or times each column of several."""
        rank = len(self.outcome)
        return Product(np.eye(rank, self.n_instruments), np.column_stack([residuals]))

    def coefficients(self, shift: Floats) -> dict[str, float]:
        values = solve_triangular(self.triangle, self.ols + self.scale * shift, check_finite=False)
        return dict(zip(self.names(self.terms), values.tolist(), strict=True))

    def shift_of(self, coefficients: Floats) -> Floats:
        return (self.triangle @ coefficients - self.ols) / self.scale


@dataclass(frozen=True)
class Solution:
    """What an estimator finds. The covariance of `shift` is `bread @ meat @ bread.T`.

    `moments` is the S that the fit reports: the one behind its weight matrix, if it has one.
    """

    shift: Floats
    bread: Floats
    meat: MomentCovariance
    moments: MomentCovariance
    j: float | None
    kappa: float | None = None
    steps: list[Iteration] | None = None


def pose(sample: Sample, journal: Journal, borrowed: Container[str] = ()) -> Problem:
    """Omit collinear columns, check identification, and change coordinates.

    Instruments `borrowed` from other equations are expected to overlap, and go unreported.
    """
    basis, roles = sample.basis, sample.roles
    pivots = set(basis.pivots)
    exogenous = [column for column in roles.exogenous if column in pivots]
    instruments = exogenous + [column for column in roles.instruments if column in pivots]
    terms = list(exogenous)
    for column in roles.endogenous:
        if column in pivots or not basis.spans(terms, column):
            terms.append(column)

    used = {*terms, *instruments, *sample.base_levels}
    own = [column for column in roles.instruments if sample.names[column] not in borrowed]
    modelled = [*roles.exogenous, *roles.endogenous, *own]
    omitted = [sample.names[column] for column in modelled if column not in used]
    omitted += sample.constant_terms
    check_counts(sample, len(exogenous), terms, len(instruments), omitted)

    # The exogenous regressors are basis vectors already; only the rest need rotating.
    k1, coordinates = len(exogenous), basis.coordinates
    rotation, corner = np.linalg.qr(coordinates[k1:, terms[k1:]])
    regressors = np.eye(len(coordinates), len(terms))
    regressors[k1:, k1:] = rotation
    triangle = np.triu(regressors.T @ coordinates[:, terms])
    triangle[k1:, k1:] = corner
    check_rank(rotation[: len(instruments) - k1], [sample.names[j] for j in terms[k1:]])
    if omitted:
        cause = " with the absorbed effects or other terms" * bool(sample.absorbed)
        journal.warn(f"Omitted because of collinearity{cause}: {listing(omitted, most=20)}.")
    warn_if_nearly_collinear(sample, instruments, terms, triangle, journal)

    y = coordinates[:, roles.dependent]
    ols = regressors.T @ y
    residual = y - regressors @ ols
    residual -= regressors @ (regressors.T @ residual)  # a second pass, for a close fit
    is_perfect = roles.dependent not in pivots and basis.spans(terms, roles.dependent)
    scale = 0.0 if is_perfect else float(np.hypot.reduce(residual))
    if not 1e-140 < (scale or 1) < 1e150:
        raise beyond_floating_point([sample.names[roles.dependent]])
    outcome = residual / scale if scale else np.zeros_like(y)
    return Problem(
        sample, terms, instruments, omitted, k1, regressors, triangle, ols, outcome, scale
    )


def first_stage_problem(problem: Problem, column: int, journal: Journal) -> Problem:
    roles = problem.sample.roles
    instruments, none = range(roles.exogenous.start, roles.instruments.stop), range(0)
    return pose(replace(problem.sample, roles=Roles(instruments, none, none, column)), journal)


def beyond_floating_point(names: list[str]) -> DataError:
    return DataError(
        f"The variances of {listing(names)} are beyond the range of floating point. Rescale."
    )
