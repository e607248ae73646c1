"""The linear model of one sample, without its collinear columns and known to be identified."""

from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np

from ivframe.arrays import Floats
from ivframe.engine import Roles, Sample
from ivframe.errors import DataError, listing
from ivframe.estimators.guards import Guard
from ivframe.estimators.linear.identification import (
    check_counts,
    check_rank,
    warn_if_nearly_collinear,
)
from ivframe.estimators.linear.model import LinearModel, least_squares, orthonormal_regressors
from ivframe.formula import Name
from ivframe.journal import Journal


@dataclass(frozen=True)
class Problem(LinearModel):
    """One model with its sample, in which `terms` and `instrument_terms` number its columns."""

    nobs: int
    n_free: int
    scale: float
    sample: Sample
    terms: list[int]
    instrument_terms: list[int]
    omitted: list[str]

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

    def shift_of(self, coefficients: Floats) -> Floats:
        return (self.triangle @ coefficients - self.ols) / self.scale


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

    k1, names = len(exogenous), [sample.names[column] for column in terms]
    regressors, triangle = orthonormal_regressors(basis.coordinates[:, terms], k1)
    check_rank(regressors[k1 : len(instruments), k1:], names[k1:])
    if omitted:
        cause = " with the absorbed effects or other terms" * bool(sample.absorbed)
        journal.warn(f"Omitted because of collinearity{cause}: {listing(omitted, most=20)}.")
    warn_if_nearly_collinear(sample, instruments, terms, triangle, journal)

    ols, residual = least_squares(regressors, basis.coordinates[:, roles.dependent])
    is_perfect = roles.dependent not in pivots and basis.spans(terms, roles.dependent)
    scale = 0.0 if is_perfect else float(np.hypot.reduce(residual))
    if not 1e-140 < (scale or 1) < 1e150:
        raise beyond_floating_point([sample.names[roles.dependent]])
    return Problem(
        guard=Guard(),
        regressor_names=names,
        constants=sample.constants,
        n_exogenous=k1,
        n_instruments=len(instruments),
        nobs=sample.nobs,
        n_free=sample.n_free,
        n_dropped=sample.n_dropped,
        regressors=regressors,
        triangle=triangle,
        ols=ols,
        outcome=residual / scale if scale else np.zeros_like(residual),
        scale=scale,
        sample=sample,
        terms=terms,
        instrument_terms=instruments,
        omitted=omitted,
    )


def first_stage_problem(problem: Problem, column: int, journal: Journal) -> Problem:
    roles = problem.sample.roles
    instruments, none = range(roles.exogenous.start, roles.instruments.stop), range(0)
    return pose(replace(problem.sample, roles=Roles(instruments, none, none, column)), journal)


def beyond_floating_point(names: list[str]) -> DataError:
    return DataError(
        f"The variances of {listing(names)} are beyond the range of floating point. Rescale."
    )
