"""The linear model of one sample, without its collinear columns and known to be identified."""

from collections.abc import Container
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ivframe.arrays import EPSILON, Booleans, Floats
from ivframe.engine import Roles, Sample
from ivframe.errors import DataError, IdentificationError, counted, listing
from ivframe.estimators.guards import Guard
from ivframe.estimators.linear.model import LinearModel, least_squares, orthonormal_regressors
from ivframe.estimators.matrices import upper_inverse
from ivframe.formula import Column, Name, columns_in
from ivframe.journal import Journal

# A canonical correlation below this is zero but for rounding.
_NO_CORRELATION = 1e-10
_SINGLE_PRECISION = 1e-6
# A column must differ from a combination of the others by this many roundings of them all.
_FEWEST_ROUNDINGS = 4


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


def warn_if_nearly_collinear(
    sample: Sample, instruments: list[int], terms: list[int], triangle: Floats, journal: Journal
) -> None:
    """A sum stored in single precision is not quite a sum, and must not pass unremarked.

    `triangle` has the coordinates of the `terms`, as the basis has those of the `instruments`.
    """
    coordinates = sample.basis.coordinates
    own, whole = coordinates[: len(instruments), instruments], coordinates[:, instruments]
    variation = np.hypot.reduce(whole - np.outer(coordinates[:, 0], sample.means(whole)), initial=0)
    near = set(compress(instruments, np.diag(own) < _SINGLE_PRECISION * variation))
    if (sample.rounding > EPSILON * sample.basis.sizes).any():  # the basis allows for doubles
        for columns, of_those in ((instruments, own), (terms, triangle)):
            near.update(compress(columns, _is_within_rounding(of_those, sample.rounding[columns])))
    if names := [sample.names[j] for j in sorted(near) if not _is_another_power(sample, j)]:
        others = "the absorbed effects and " * bool(sample.absorbed) + "earlier terms"
        journal.warn(
            f"Nearly collinear, but kept: {listing(names)}. If only rounding, as in single "
            f"precision, separates it from a combination of {others}, remove it."
        )


def _is_within_rounding(triangle: Floats, rounding: Floats) -> Booleans:
    """Whether what the earlier columns leave of each could be the rounding of them all."""
    with np.errstate(all="ignore"):
        return _FEWEST_ROUNDINGS * rounding @ np.abs(upper_inverse(triangle)) >= 1


def _is_another_power(sample: Sample, column: int) -> bool:
    """Whether it is computed from one column, as an earlier one is, and so has no new rounding."""
    inputs = [{c for value in each.values for c in columns_in(value)} for each in sample.regressors]
    is_computed = not all(isinstance(value, Column) for value in sample.regressors[column].values)
    return is_computed and len(inputs[column]) == 1 and inputs[column] in inputs[:column]


def check_counts(
    sample: Sample, exogenous: int, terms: list[int], instruments: int, omitted: list[str]
) -> None:
    if sample.n_free <= max(len(terms), instruments):
        roles = sample.roles
        asked = len(roles.exogenous) + max(len(roles.instruments), len(roles.endogenous))
        weighted = " (the sum of the weights)" if sample.request.weights_count_rows else ""
        effects = f" and {counted(sample.n_absorbed, 'absorbed effect')}" * bool(sample.absorbed)
        raise IdentificationError(
            f"There are too few rows: {counted(sample.nobs, 'observation')}{weighted} for "
            f"{asked} regressors and instruments{effects}, with "
            f"{counted(sample.n_dropped, 'row')} dropped. The observations must outnumber them."
        )
    if omitted and not terms:
        reason = "zero throughout"
        if sample.absorbed:
            reason = "explained by the absorbed effects. For those alone, write 1 in its place"
        raise IdentificationError(f"No regressor is left: {listing(omitted)} is {reason}.")
    if instruments < len(terms):
        endogenous = [sample.names[column] for column in terms[exogenous:]]
        after = f", after omitting {listing(omitted)} as collinear" if omitted else ""
        raise IdentificationError(
            f"There are too few instruments: "
            f"{counted(instruments - exogenous, 'excluded instrument')} "
            f"for {counted(len(endogenous), 'endogenous regressor')} ({listing(endogenous)})"
            f"{after}. Add an instrument, or treat a regressor as exogenous."
        )


def check_rank(explained: Floats, endogenous: list[str]) -> None:
    if endogenous and np.linalg.svd(explained, compute_uv=False)[-1] < _NO_CORRELATION:
        which = "some combination of " if len(endogenous) > 1 else ""
        raise IdentificationError(
            f"The instruments have deficient rank: given the other regressors, they are exactly "
            f"uncorrelated with {which}{listing(endogenous)}. Add a relevant instrument."
        )
