"""The scans that settle a sample's rows and columns: the factors' levels, and the Gram matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ivframe.arrays import Booleans, Floats
from ivframe.engine.backends.backend import Backend
from ivframe.engine.backends.capabilities import Capability
from ivframe.engine.backends.row_backend import with_rows
from ivframe.engine.build import refusals
from ivframe.engine.build.pilot import Pilot
from ivframe.engine.effects.level_totals import LevelTotals
from ivframe.engine.prepare.design import (
    CONSTANT,
    MAX_COLUMNS,
    Design,
    DesignColumn,
    check_level_count,
)
from ivframe.engine.prepare.joint_designs import designs_of
from ivframe.engine.prepare.layout import TAG, Layout
from ivframe.engine.scan.plan import gram_scores
from ivframe.engine.scan.results import Levels, Sums, source_changed
from ivframe.engine.scan.spec import ScoreSpec
from ivframe.errors import DataError, listing

# One for the scales, one for the centres, and one in which a constant becomes exactly zero.
_MOST_RECENTRINGS = 3
# The least share of a column's squares about its centre that must be left about its mean.
_LEAST_VARIATION = 1e-4
# It brings a number whose square overflows, or nearly underflows, back into range.
_RESCALING, _SMALLEST_SQUARE = 2.0**600, 1e-250


@dataclass(frozen=True)
class Gram:
    """The cross products of the `template`'s columns less their centres, times `scales`.

    With absorbed effects, `level_totals` has the same columns' totals by level.
    """

    designs: list[Design]
    template: ScoreSpec
    scales: Floats
    sums: Sums
    level_totals: LevelTotals | None


def find_levels(backend: Backend) -> Levels | None:
    """The levels that the factors have in the sample, or None if there is no factor."""
    layout, pilot = backend.prepare()
    if not layout.factors:
        return None
    levels = with_rows(backend, Capability.FACTORS).levels()
    for factor in layout.factors:
        check_level_count(factor, len(levels.values[factor.column]))
    if not levels.rows:
        refusals.check_weights(pilot.census, backend.request)
        if pilot.has_rows:
            raise source_changed()
        raise refusals.no_rows(pilot.census, layout, backend.request, pilot)
    for equation in layout.equations:
        if not all(levels.values[factor.column] for factor in equation.factors.values()):
            raise refusals.no_rows_in(equation)
    return levels


def sum_gram(backend: Backend, levels: Levels | None) -> Gram:
    """Sum about the pilot's centres, and again if the whole sample shows those to be far off."""
    layout, pilot = backend.prepare()
    designs = designs_of(layout.equations, levels.values if levels else {}, backend.request)
    columns = _working_columns(designs, layout)
    (shifts, scales), width = pilot.centres_and_scales(columns), len(columns)
    template = ScoreSpec(columns, shifts, np.empty((0, width)), [], True, np.zeros(width))
    gram = Gram(designs, template, scales, *_summed(backend, template, scales))
    for _ in range(_MOST_RECENTRINGS):
        if (better := _recentred(gram, pilot)) is None:
            break
        rows, (template, scales) = gram.sums.rows, better
        del gram  # whose totals by level may be large
        gram = Gram(designs, template, scales, *_summed(backend, template, scales))
        if gram.sums.rows != rows:
            raise source_changed()
    backend.check_rereadable()
    _check(gram, levels, backend)
    return gram


def _summed(
    backend: Backend, template: ScoreSpec, scales: Floats
) -> tuple[Sums, LevelTotals | None]:
    scores, layout = gram_scores(template, np.diag(scales)), backend.prepare().layout
    if not layout.effects:
        return backend.census(scores), None
    totals = LevelTotals(layout, backend.request, backend.workspace)
    return with_rows(backend, Capability.ABSORBED_EFFECTS).census_by_level(scores, totals), totals


def _recentred(gram: Gram, pilot: Pilot) -> tuple[ScoreSpec, Floats] | None:
    """Other scales or centres, if the sums call for them."""
    matrix, template = gram.sums.outer, gram.template
    if not (gram.sums.rows and np.isfinite(matrix[0, 0])):
        return None  # it is about to be refused
    is_unseen = [bool(c.value and c.value not in pilot.spreads) for c in template.columns]
    scales = better_scales(matrix, gram.scales, (template.shifts == 0) & is_unseen)
    if (scales != gram.scales).any():
        return template, scales
    shifts = better_centres(template.columns, matrix, template.shifts, scales)
    return (replace(template, shifts=shifts), scales) if (shifts != template.shifts).any() else None


def _check(gram: Gram, levels: Levels | None, backend: Backend) -> None:
    (layout, pilot), request, sums = backend.prepare(), backend.request, gram.sums
    refusals.check_census(sums.census, layout, request, backend.journal)
    if levels and (levels.rows, levels.tags) != (sums.rows, sums.census.tags):
        raise source_changed()
    if not sums.rows:
        raise refusals.no_rows(sums.census, layout, request, pilot)
    for equation in layout.equations:
        if equation.mask and not sums.census.observed[equation.mask]:
            raise refusals.no_rows_in(equation)
    if overflowed := np.flatnonzero(~np.isfinite(np.diag(sums.outer))).tolist():
        names = [gram.template.columns[i].name if i else request.weights for i in overflowed]
        raise DataError(f"The squares of {listing(names)} overflow. Rescale the values.")


def _working_columns(designs: list[Design], layout: Layout) -> list[DesignColumn]:
    modelled = dict.fromkeys([CONSTANT, *(c for design in designs for c in design.columns)])
    if len(modelled) > MAX_COLUMNS + 1:
        raise DataError(
            f"The model has {len(modelled) - 1:,} columns in all, its outcomes included, and the "
            f"limit is {MAX_COLUMNS:,}. Use fewer terms, levels, equations or regimes."
        )
    return [*modelled, *([DesignColumn(TAG, TAG)] if layout.tagged else [])]


def better_centres(
    columns: Sequence[DesignColumn], gram: Floats, centres: Floats, scales: Floats
) -> Floats:
    """The weighted mean of each column whose centre is over 100 standard deviations from it.

    The centres come from the first rows, which may all be dropped, be singletons, weigh next to
    nothing, or lack an equation. `gram` is that of the columns less `centres`, times `scales`.
    """
    constants = {c.mask: j for j, c in enumerate(columns) if not (c.value or c.levels)}
    better = centres.copy()
    for j, column in enumerate(columns):
        if column.is_centred and column.levels:
            # The copy for a regime keeps the centre of its original, which comes before it.
            better[j] = better[columns.index(replace(column, levels=()))]
        elif column.is_centred and np.isfinite(gram[j, j]):
            constant = constants[column.mask]
            offset = gram[0, j] / gram[constant, constant] if gram[constant, constant] else 0.0
            if offset * gram[0, j] > (1 - _LEAST_VARIATION) * gram[j, j]:
                better[j] += offset / scales[j]
    return better


def better_scales(gram: Floats, scales: Floats, is_unseen: Booleans) -> Floats:
    """For the columns that the first rows did not have, whose squares are out of range."""
    if not is_unseen.any():
        return scales
    squares = np.diag(gram)
    needed = np.select(
        [~np.isfinite(squares), squares < _SMALLEST_SQUARE], [1 / _RESCALING, _RESCALING], 1.0
    )
    return np.where(is_unseen & (scales == 1), needed, scales)
