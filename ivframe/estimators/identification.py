"""Refuses a linear model that the sample cannot identify, and remarks on one it barely can."""

import numpy as np

from ivframe.arrays import Floats
from ivframe.engine import Sample
from ivframe.errors import IdentificationError, counted, listing
from ivframe.journal import Journal

# A canonical correlation below this is zero but for rounding.
_NO_CORRELATION = 1e-10
_SINGLE_PRECISION = 1e-6


def note_near_collinearity(sample: Sample, columns: list[int], journal: Journal) -> None:
    """A sum stored in single precision is not quite a sum, and must not pass unremarked."""
    constants = sample.constants
    varying = columns[constants:]
    triangle = sample.basis.coordinates[constants : len(columns), varying]
    is_near = np.diag(triangle) < _SINGLE_PRECISION * np.hypot.reduce(triangle, initial=0.0)
    if is_near.any():
        names = [sample.names[varying[position]] for position in np.flatnonzero(is_near)]
        journal.note(
            f"Nearly collinear, but kept: {listing(names)}. If only rounding, as in single "
            "precision, separates it from a combination of earlier terms, remove it."
        )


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
    if not terms:
        reason = "explained by the absorbed effects" if sample.absorbed else "zero throughout"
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
