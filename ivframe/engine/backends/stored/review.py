"""Judges a sample drawn from stored sums by what their rounding lets them tell."""

from dataclasses import replace

import numpy as np

from ivframe.engine.backends.stored.kernel import StoredSums
from ivframe.engine.backends.stored.precision import check_precision
from ivframe.engine.build.basis import Basis
from ivframe.engine.prepare.design import Design, Roles
from ivframe.engine.scan.spec import ScoreSpec
from ivframe.errors import listing
from ivframe.journal import Journal


def reviewed(
    basis: Basis,
    design: Design,
    scores: ScoreSpec,
    scale: float,
    stored: StoredSums,
    journal: Journal,
) -> Basis:
    """The basis, with how little of each column the stored sums can see."""
    # Each vector has length 1, so its noise is a relative error.
    errors = scale * stored.noise(scores, basis.combinations)
    if len(errors):
        name = design.columns[basis.pivots[errors.argmax()]].name
        check_precision(errors.max(), f"what the other columns leave of {name!r}", journal)
    blur = np.sqrt(scale * stored.noise(scores, basis.coordinates.T @ basis.combinations))
    # No vector is plain: the kernel must see a score's own factors to judge its error.
    basis = replace(basis, n_plain=0, blur=blur)
    _remark_on_rank(basis, design, max(part.rounding for part in stored.parts), journal)
    return basis


def _remark_on_rank(basis: Basis, design: Design, rounding: float, journal: Journal) -> None:
    """An omitted term is warned of anyway. A column that stays in the model needs its own word."""
    names, roles = [column.name for column in design.columns], Roles.of(design)
    lost = [j for j in range(1, len(names)) if j not in basis.pivots]
    regressors = [j for j in (*roles.exogenous, *roles.endogenous) if j in basis.pivots]
    stays = roles.dependent in lost or any(
        j in roles.endogenous and not basis.spans(regressors, j) for j in lost
    )
    if lost:
        (journal.warn if stays else journal.note)(
            f"Taken to be an exact combination of other columns: "
            f"{listing(names[j] for j in lost)}. This moment table cannot see a residual "
            f"below about {2 * rounding**0.5:.0e} of a column's spread, as a fit on the rows can."
        )
