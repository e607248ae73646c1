"""Refuses a linear model that the sample cannot identify, and remarks on one it barely can."""

from itertools import compress

import numpy as np

from ivframe.arrays import EPSILON, Booleans, Floats
from ivframe.engine import Sample
from ivframe.errors import IdentificationError, counted, listing
from ivframe.estimators.matrices import upper_inverse
from ivframe.formula import Column, columns_in
from ivframe.journal import Journal

# A canonical correlation below this is zero but for rounding.
_NO_CORRELATION = 1e-10
_SINGLE_PRECISION = 1e-6
# A column must differ from a combination of the others by this many roundings of them all.
_FEWEST_ROUNDINGS = 4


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
