"""Finds each equation's basis, and with it the columns that are collinear."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from ivframe.arrays import Floats
from ivframe.engine.backends.stream.dummies import dummy_sets
from ivframe.engine.build.basis import (
    Basis,
    BasisSearch,
    find_bases,
    is_rounding,
    sizes_of,
    sizes_to_omit,
)
from ivframe.engine.build.gram import Gram
from ivframe.engine.build.rounding import measured_rounding
from ivframe.engine.effects.equations import TOLERANCE
from ivframe.engine.prepare.design import MAX_COLUMNS, Design, DesignColumn
from ivframe.engine.scan.runner import Scanner

# Of a column's length: what the effects must leave for it to count as anything at all, and for it
# not to be examined for rounding.
_ERROR_OF_EFFECTS, _MORE_THAN_ROUNDING = 10 * TOLERANCE, 1e-4
# Of a column's squares. It is generous, since a column that is moved in error only changes place.
_NOTHING_LEFT = 1e-8


@dataclass(frozen=True)
class EquationBasis:
    """One equation's design and basis. `positions` place its columns among all equations'."""

    design: Design
    positions: list[int]
    basis: Basis
    rounding: Floats


def find_equation_bases(
    scanner: Scanner, gram: Gram, within: Floats, lengths: Floats, rounding: Floats
) -> list[EquationBasis]:
    """`within` is the Gram matrix less any absorbed effects.

    Each column has its length before centring, and the part of that which may be `rounding`.
    """
    columns, has_effects = gram.template.columns, gram.level_totals is not None
    position = {column: j for j, column in enumerate(columns)}
    squares = scanner.weight_scale * np.diag(gram.sums.outer)

    def positions_of(design: Design) -> list[int]:
        return [position[column] for column in design.columns]

    def reordered(design: Design) -> Design:
        own = positions_of(design)
        return with_redundant_bases_last(design, within[np.ix_(own, own)], squares[own])

    designs = list(map(reordered, gram.designs))
    positions = list(map(positions_of, designs))
    if has_effects:
        lengths, rounding = _beside_effects(scanner, gram, within, lengths, rounding)
    shifts = gram.template.shifts * (not has_effects)  # the effects have taken them in
    dummies = {j for members in dummy_sets(columns) for j in members}
    searches = [
        BasisSearch(
            within[np.ix_(own, own)],
            gram.scales[own],
            shifts[own],
            lengths[own],
            range(0 if design.intercept else 1, len(own)),
            [j for j, place in enumerate(own) if place in dummies],
        )
        for design, own in zip(designs, positions, strict=True)
    ]
    widenings = [partial(_among_all, own, len(columns)) for own in positions]

    def rescan(wanted: dict[int, Floats]) -> list[Floats]:
        return _grams(scanner, [widenings[number](rows) for number, rows in wanted.items()])

    found = zip(designs, positions, find_bases(searches, rescan), widenings, strict=True)
    review = partial(scanner.backend.reviewed, scores=scanner.template, scale=scanner.weight_scale)
    return [
        EquationBasis(design, own, review(basis.among(widened), design), rounding[own])
        for design, own, basis, widened in found
    ]


def _beside_effects(
    scanner: Scanner, gram: Gram, within: Floats, lengths: Floats, rounding: Floats
) -> tuple[Floats, Floats]:
    """The sizes against which collinearity is judged, and a closer look at the `rounding`.

    A column is nothing if the effects leave no more of it than single precision put there.
    """
    raw, rounding = scanner.weight_scale * gram.sums.outer, rounding.copy()
    sizes = sizes_of(raw, gram.scales, gram.template.shifts, _ERROR_OF_EFFECTS)
    left = np.sqrt(np.abs(np.diag(within))) / gram.scales
    is_little = left <= np.maximum(_MORE_THAN_ROUNDING * lengths, rounding)
    suspects = np.flatnonzero(is_little & ~is_rounding(left, sizes)).tolist()
    rounding[suspects] = measured_rounding(scanner, suspects)
    noise = [j for j in suspects if left[j] <= rounding[j]]
    sizes[noise] = sizes_to_omit(rounding[noise])
    return sizes, rounding


def _grams(scanner: Scanner, stacked: list[Floats]) -> list[Floats]:
    """The Gram matrix of each set of combinations, with as many sets to a scan as fit."""
    at_once, grams = max(1, MAX_COLUMNS // max(map(len, stacked))), []
    for start in range(0, len(stacked), at_once):
        parts = stacked[start : start + at_once]
        joint = scanner.gram(np.vstack(parts), "cross products, whitened")
        edges = accumulate(map(len, parts), initial=0)
        grams += [joint[a:b, a:b] for a, b in pairwise(edges)]
    return grams


def _among_all(positions: list[int], width: int, combinations: Floats) -> Floats:
    """Combinations of one equation's columns, as combinations of every column."""
    among_all = np.zeros((len(combinations), width))
    np.add.at(among_all.T, positions, combinations.T)
    return among_all


def with_redundant_bases_last(design: Design, gram: Floats, squares: Floats) -> Design:
    """The design, with each base that other columns explain moved behind them.

    The basis omits the later of collinear columns, so the base that the user chose is what goes.
    Whether one must go can depend on the data: beside firm effects, the columns of
    `C(year, base=2003):treated` add up to something that the effects explain.

    `gram` is that of `design.columns`, less any absorbed effects, and `squares` is its diagonal
    before they were taken out.
    """
    if not any(column.base_rank for column in design.columns):
        return design
    lengths = np.sqrt(np.where(squares > 0, squares, 1.0))
    scaled = gram / np.outer(lengths, lengths)
    position = {column: j for j, column in enumerate(design.columns)}

    def reordered(own: list[DesignColumn], earlier: list[DesignColumn]) -> list[DesignColumn]:
        if not any(column.base_rank for column in own):
            return own
        columns = [*earlier, *sorted(own, key=lambda column: column.base_rank)]
        explained = _explained_by_earlier(scaled, [position[column] for column in columns])
        last = [columns[j] for j in explained if j >= len(earlier) and columns[j].base_rank]
        return [*(column for column in own if column not in last), *last]

    constant = [design.constant] * design.intercept
    exogenous = reordered(design.exogenous, constant)
    return replace(
        design,
        exogenous=exogenous,
        instruments=reordered(design.instruments, constant + exogenous),
        endogenous=reordered(design.endogenous, constant + exogenous),
    )


def _explained_by_earlier(gram: Floats, order: Sequence[int]) -> list[int]:
    """The places in `order` that a Cholesky factorisation finds nothing left of."""
    gram = gram[np.ix_(order, order)]
    factor, explained = np.zeros_like(gram), []
    for j in range(len(gram)):
        left = gram[j, j:] - factor[:j, j] @ factor[:j, j:]
        if left[0] > _NOTHING_LEFT:
            factor[j, j:] = left / np.sqrt(left[0])
        else:
            explained.append(j)
    return explained
