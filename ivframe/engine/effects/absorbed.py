"""The effects of every column: what a sample knows of them, and the rows without them."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from operator import iadd

import numpy as np
import polars as pl

from ivframe.arrays import Booleans, Floats, Integers
from ivframe.engine.batches import usable_rows
from ivframe.engine.effects.cells import Cells
from ivframe.engine.effects.equations import NormalEquations
from ivframe.engine.effects.numbering import Numbering
from ivframe.engine.effects.rank import Components, connected_components, exact_rank, rank_at_most
from ivframe.engine.effects.tally import Tally
from ivframe.engine.layout import Layout, absorbed_part
from ivframe.journal import Journal

_CELLS_AT_A_TIME, _FEWEST_ROWS = 2_000_000, 1_000
_ROWS_IN_CACHE = 2_048


@dataclass(frozen=True)
class Effect:
    """`values` has a row for each of the `levels`, with its effect on each centred column.

    `components` numbers the levels, first of the largest effect and then of this one, that rows
    link to one another. It is None for the largest effect itself.
    """

    levels: pl.DataFrame
    values: Floats
    nested_in: frozenset[str]
    components: Components | None


@dataclass(frozen=True)
class Absorbed:
    """`rank` counts the independent levels, and `ranks` those of each smaller set of effects.

    `squares` has each centred column's sum of squares about its mean, with the effects left in.
    """

    effects: list[Effect]
    rank: int
    ranks: dict[tuple[int, ...], int]
    n_singletons: int
    squares: Floats

    def outside(self, clusterings: Collection[Collection[str]]) -> int:
        """The independent levels that no clustering nests. Each is by all of its keys at once."""
        nested = tuple(
            number
            for number, effect in enumerate(self.effects)
            if any(effect.nested_in.issuperset(keys) for keys in clusterings)
        )
        return max(self.rank - self.ranks.get(nested, self.rank), 0)


def absorb(
    tally: Tally, gram: Floats, scales: Floats, rows: int, n_singletons: int, journal: Journal
) -> tuple[Absorbed, Floats]:
    """`gram` is that of the columns times `scales`. With it comes the part the effects explain."""
    sizes = [each.numbering.count for each in tally.dimensions]
    order = sorted(range(len(sizes)), key=lambda number: -sizes[number])
    dimensions, cells = [tally.dimensions[n] for n in order], dict[tuple[int, int], Cells]()
    for (i, first), (j, second) in combinations(enumerate(order), 2):
        low, high = sorted((first, second))
        cells[i, j] = tally.cells[low, high]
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
    subsets = (s for size in range(count) for s in combinations(range(count), size))
    effects = {
        number: Effect(
            levels=each.numbering.levels,
            values=np.multiply(values, lengths / scales[1:], out=values),
            nested_in=frozenset(each.nested_in),
            components=components.get((0, place)),
        )
        for place, (number, each, values) in enumerate(zip(order, dimensions, solved, strict=True))
    }
    absorbed = Absorbed(
        effects=[effects[number] for number in range(count)],
        rank=rank or rank_at_most(range(count), sizes, components),
        ranks={
            tuple(sorted(order[i] for i in s)): rank_at_most(s, sizes, components) for s in subsets
        },
        n_singletons=n_singletons,
        squares=(np.diag(gram) - gram[0] ** 2 / gram[0, 0]) / scales**2,
    )
    return absorbed, explained * np.outer(lengths, lengths)


@dataclass(frozen=True)
class WithoutSingletons:
    """Keeps the usable rows whose levels are all `kept`."""

    layout: Layout
    numberings: Sequence[Numbering]
    kept: Sequence[Booleans]

    def __call__(self, batch: pl.DataFrame) -> Iterator[pl.DataFrame]:
        batch, numbers = _numbered(batch, self.layout, self.numberings)
        yield batch.filter(np.all([own[n] for own, n in zip(self.kept, numbers, strict=True)], 0))


@dataclass(frozen=True)
class WithEffects:
    """Keeps the rows of the sample, and adds the part of each column that the effects explain."""

    layout: Layout
    numberings: Sequence[Numbering]
    effects: Sequence[Effect]

    def __call__(self, batch: pl.DataFrame) -> Iterator[pl.DataFrame]:
        batch, numbers = _numbered(batch, self.layout, self.numberings)
        step = _FEWEST_ROWS + _CELLS_AT_A_TIME // self.effects[0].values.shape[1]
        for start in range(0, batch.height or 1, step):
            rows = slice(start, start + step)
            parts = self._explained([own[rows] for own in numbers])
            columns = [pl.Series(absorbed_part(j + 1), part) for j, part in enumerate(parts)]
            yield batch[rows].hstack(columns)

    def _explained(self, numbers: list[Integers]) -> Floats:
        parts = np.empty((self.effects[0].values.shape[1], len(numbers[0])))
        for start in range(0, parts.shape[1], _ROWS_IN_CACHE):
            rows = slice(start, start + _ROWS_IN_CACHE)
            each = zip(self.effects, numbers, strict=True)
            parts[:, rows] = reduce(iadd, (e.values.take(n[rows], axis=0) for e, n in each)).T
        return parts


def _numbered(
    batch: pl.DataFrame, layout: Layout, numberings: Sequence[Numbering]
) -> tuple[pl.DataFrame, list[Integers]]:
    """The usable rows at known levels, with those levels."""
    with np.errstate(all="ignore"):
        batch = usable_rows(batch, layout, None)
    numbers = [each.numbers(batch, learn=False) for each in numberings]
    if all(own.min(initial=0) >= 0 for own in numbers):
        return batch, numbers
    is_known = np.min(numbers, axis=0) >= 0
    return batch.filter(is_known), [own[is_known] for own in numbers]
