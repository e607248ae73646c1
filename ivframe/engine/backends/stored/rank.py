"""Judges a sample drawn from stored sums by what their rounding lets them tell."""

from dataclasses import replace

import numpy as np

from ivframe.engine.backends.stored.kernel import StoredSums
from ivframe.engine.backends.stored.precision import check_precision
from ivframe.engine.sample import Sample
from ivframe.engine.system_sample import SystemSample
from ivframe.errors import listing
from ivframe.formula import Column, apply, joined
from ivframe.journal import Journal


def vetted(system: SystemSample, stored: StoredSums, journal: Journal) -> SystemSample:
    return replace(system, equations=[_vetted(each, stored, journal) for each in system.equations])


def _vetted(sample: Sample, stored: StoredSums, journal: Journal) -> Sample:
    basis, summer = sample.basis, sample.summer
    # Each vector has length 1, so its noise is a relative error.
    errors = summer.weight_scale * stored.noise(summer.template, basis.combinations)
    if len(errors):
        name = sample.names[basis.pivots[errors.argmax()]]
        check_precision(errors.max(), f"what the other columns leave of {name!r}", journal)

    columns = basis.coordinates.T @ basis.combinations
    blur = np.sqrt(summer.weight_scale * stored.noise(summer.template, columns))
    used = joined("*", [sample.used, *(apply("usable", Column(name)) for name in stored.required)])
    # No vector is plain: the kernel must see a score's own factors to judge its error.
    sample = replace(sample, basis=replace(basis, n_plain=0, blur=blur), used=used)
    _remark_on_rank(sample, max(part.rounding for part in stored.parts), journal)
    return sample


def _remark_on_rank(sample: Sample, rounding: float, journal: Journal) -> None:
    """An omitted term is warned of anyway. A column that stays in the model needs its own word."""
    basis, roles = sample.basis, sample.roles
    lost = [j for j in range(1, len(sample.names)) if j not in basis.pivots]
    regressors = [j for j in (*roles.exogenous, *roles.endogenous) if j in basis.pivots]
    stays = roles.dependent in lost or any(
        j in roles.endogenous and not basis.spans(regressors, j) for j in lost
    )
    if lost:
        (journal.warn if stays else journal.note)(
            f"Taken to be an exact combination of other columns: "
            f"{listing(sample.names[j] for j in lost)}. This moment table cannot see a residual "
            f"below about {2 * rounding**0.5:.0e} of a column's spread, as a fit on the rows can."
        )
