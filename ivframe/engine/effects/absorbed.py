"""The effects of every column: what a sample knows of them, and the rows without them."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import polars as pl

from ivframe.arrays import Floats
from ivframe.engine.effects.cells import Cells
from ivframe.engine.effects.equations import NormalEquations
from ivframe.engine.effects.level_totals import LevelTotals
from ivframe.engine.effects.rank import Components, connected_components, exact_rank, rank_at_most
from ivframe.journal import Journal


@dataclass(frozen=True)
class FixedEffect:
    """One absorbed effect, estimated for every column.

    `values` has a row for each of the `levels`, with its effect on each centred column.
    `components` numbers the levels, first of the largest effect and then of this one, that rows
    link to one another. It is None for the largest effect itself.
    """

    levels: pl.DataFrame
    values: Floats
    nested_in: frozenset[str]
    components: Components | None


@dataclass(frozen=True)
class Absorbed:
    """The effects that were taken out of a sample's columns.

    `rank` counts the independent levels, and `beyond` those that a set of effects leaves. `squares`
    has each centred column's sum of squares about its mean, with the effects left in.
    """

    effects: list[FixedEffect]
    rank: int
    beyond: dict[tuple[int, ...], int]
    n_singletons: int
    squares: Floats

    def nested(self, clusterings: Collection[Collection[str]]) -> tuple[int, ...]:
        """The effects that some clustering nests. Each is by all of its keys at once."""
        return tuple(
            number
            for number, effect in enumerate(self.effects)
            if any(effect.nested_in.issuperset(keys) for keys in clusterings)
        )


def absorb(
    level_totals: LevelTotals,
    gram: Floats,
    scales: Floats,
    rows: int,
    n_singletons: int,
    journal: Journal,
) -> tuple[Absorbed, Floats]:
    """`gram` is that of the columns times `scales`. With it comes the part the effects explain."""
    sizes = [each.numbering.count for each in level_totals.dimensions]
    order = sorted(range(len(sizes)), key=lambda number: -sizes[number])
    dimensions, cells = [level_totals.dimensions[n] for n in order], dict[tuple[int, int], Cells]()
    for (i, first), (j, second) in combinations(enumerate(order), 2):
        low, high = sorted((first, second))
        cells[i, j] = level_totals.cells[low, high]
        cells[i, j].finish((sizes[low], sizes[high]), transposed=first > second)
    sizes = [sizes[number] for number in order]
    components = {
        (i, j): connected_components(c, (sizes[i], sizes[j])) for (i, j), c in cells.items()
    }

    weights = [each.totals[:size, 0].copy() for each, size in zip(dimensions, sizes, strict=True)]
    lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))[1:]
    totals = []
    for each, size in zip(dimensions, sizes, strict=True):
        totals.append(each.totals[:size, 1:] / lengths)
        each.totals = np.empty((0, 0))
    equations = NormalEquations(weights, cells, journal)
    solved, explained = equations.solve(totals)
    del totals

    count = len(sizes)
    rank = exact_rank(equations, weights, rows) if count > 2 else None
    if rank is None and count > 2:
        journal.note(
            "With three or more effects, only the levels that a pair of them makes redundant are "
            "found. Any others leave the degrees of freedom a little too few."
        )
    n_components = {frozenset(pair): int(own.max()) + 1 for pair, (_, own) in components.items()}
    rank = rank or rank_at_most(range(count), sizes, n_components)

    def beyond(given: tuple[int, ...]) -> int:
        if len(given) <= 2:  # whose own rank is known exactly
            return max(rank - rank_at_most(given, sizes, n_components), 0)
        others = [j for j in range(count) if j not in given]
        return min(rank_at_most(others, sizes, n_components, given), rank - 1)

    subsets = (s for size in range(count + 1) for s in combinations(range(count), size))
    effects = {
        number: FixedEffect(
            levels=each.numbering.levels,
            values=np.multiply(values, lengths / scales[1:], out=values),
            nested_in=frozenset(each.nested_in),
            components=components.get((0, place)),
        )
        for place, (number, each, values) in enumerate(zip(order, dimensions, solved, strict=True))
    }
    absorbed = Absorbed(
        effects=[effects[number] for number in range(count)],
        rank=rank,
        beyond={tuple(sorted(order[i] for i in s)): beyond(s) for s in subsets},
        n_singletons=n_singletons,
        squares=(np.diag(gram) - gram[0] ** 2 / gram[0, 0]) / scales / scales,
    )
    return absorbed, explained * np.outer(lengths, lengths)
