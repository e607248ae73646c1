"""Scores with many dummies, formed and summed at the cost of one column for each factor."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy import sparse

from ivframe.arrays import Floats, Integers, add_outer
from ivframe.engine.backends.stream.blocks import OperandBlocks, ScoreBlocks
from ivframe.engine.backends.stream.dummies import Dummies, dummy_sets
from ivframe.engine.prepare.layout import Layout
from ivframe.engine.scan.spec import ScoreSpec


@dataclass(frozen=True)
class SparseBlock:
    """The scores of some rows, one column to a row, without the zeros of the dummies.

    `dense` has the scores numbered `positions`. The others are zero, but for the `values` of those
    numbered `places`.
    """

    positions: Integers
    dense: Floats
    places: Integers
    values: Floats

    def add_outer(self, outer: Floats) -> None:
        positions = self.positions
        corner = np.zeros((len(positions),) * 2)
        add_outer(corner, self.dense)
        outer[np.ix_(positions, positions)] += corner
        each, count = self.values.shape
        if not each:
            return
        starts = np.arange(0, each * count + 1, each)
        entries = self.values.T.ravel(), self.places.T.ravel(), starts
        scores = sparse.csc_array(entries, (len(outer), count))
        crossed = np.asarray(scores @ self.dense.T)
        outer[:, positions] += crossed
        outer[positions] += crossed.T
        if each == 1:
            squares = np.bincount(self.places[0], self.values[0] ** 2, len(outer))
            outer[np.diag_indices_from(outer)] += squares
        else:
            among = (scores.tocsr() @ scores.T).tocoo()
            outer[among.row, among.col] += among.data

    def add_by_slot(self, table: Floats, slots: Integers) -> None:
        """Add each row's scores to the row of `table` that its slot names."""
        cells, firsts = table.reshape(-1), slots * table.shape[1]
        np.add.at(cells, (firsts[:, None] + self.positions).ravel(), self.dense.T.ravel())
        np.add.at(cells, (firsts + self.places).ravel(), self.values.ravel())


@dataclass(frozen=True)
class _Spread:
    """One set of dummies times one dense operand, whose weighted values are score `carrier`.

    `places` has the number of each member's score, and `is_scored` whether it has one.
    """

    dummies: int
    carrier: int
    places: Integers
    is_scored: Floats


class SparseScoreBlocks:
    """The scores of a batch in blocks, with one entry a row for each large set of dummies.

    It leaves the other columns to `ScoreBlocks`. The checksum is the same sum.
    """

    def __init__(self, scores: ScoreSpec, layout: Layout, sets: Sequence[Sequence[int]]) -> None:
        self.checksum = 0.0
        self.width = len(scores.pairs)
        self._dummies = [Dummies(scores.columns, positions) for positions in sets]
        members = {j: (n, m) for n, positions in enumerate(sets) for m, j in enumerate(positions)}
        others = [j for j in range(len(scores.columns)) if j not in members]
        combined = range(len(scores.columns), len(scores.columns) + len(scores.combinations))
        renumbered = {j: new for new, j in enumerate([*others, *combined])}

        pairs, positions = list[tuple[int, int]](), list[int]()
        spreads, repeats = dict[tuple[int, int, int], Integers](), Counter[tuple[int, int]]()
        for place, pair in enumerate(scores.pairs):
            dummy, other = pair if pair[0] in members else pair[::-1]
            if dummy not in members:
                pairs.append((renumbered[pair[0]], renumbered[pair[1]]))
                positions.append(place)
                continue
            number, member = members[dummy]
            repeats[dummy, other] += 1
            key = number, renumbered[other], repeats[dummy, other]
            if key not in spreads:
                spreads[key] = np.full(len(sets[number]), -1)
            spreads[key][member] = place
        self._positions = np.array(positions, dtype=np.int64)
        self._spreads = []
        for (number, other, _), places in spreads.items():
            if (0, other) not in pairs:
                pairs.append((0, other))
            carrier, is_scored = pairs.index((0, other)), (places >= 0).astype(np.float64)
            self._spreads.append(_Spread(number, carrier, np.maximum(places, 0), is_scored))

        self._is_probed = bool(scores.probe.any())
        combinations = np.vstack([scores.combinations, *[scores.probe] * self._is_probed])
        self._n_columns = len(others)
        self._loadings = [combinations[:, each.positions] for each in self._dummies]
        rest = replace(
            scores,
            columns=[scores.columns[j] for j in others],
            shifts=scores.shifts[others],
            combinations=combinations[:, others],
            pairs=pairs,
            probe=np.zeros(len(others)),
        )
        self._scorer = ScoreBlocks(rest, layout, widened_to=self.width or 1)

    def blocks(self, batch: pl.DataFrame) -> Iterator[tuple[slice, SparseBlock]]:
        in_rows = [each.in_rows(batch) for each in self._dummies]
        for rows, dense in self._scorer.multiplied(batch, self._operands(batch, in_rows)):
            shape = len(self._spreads), dense.shape[1]
            places, values = np.empty(shape, np.int64), np.empty(shape)
            for spread, place, value in zip(self._spreads, places, values, strict=True):
                all_members, all_values = in_rows[spread.dummies]
                members, own = all_members[rows], all_values[rows]
                place[:] = spread.places[members]
                np.multiply(own * spread.is_scored[members], dense[spread.carrier], out=value)
            yield rows, SparseBlock(self._positions, dense[: len(self._positions)], places, values)

    def _operands(
        self, batch: pl.DataFrame, in_rows: Sequence[tuple[Integers, Floats]]
    ) -> OperandBlocks:
        """Those of the other columns, with the dummies' part added to each combination."""
        for rows, operands, weights in self._scorer.operands(batch):
            for loadings, (members, values) in zip(self._loadings, in_rows, strict=True):
                operands[self._n_columns :] += loadings.take(members[rows], axis=1) * values[rows]
            if self._is_probed:
                probe = operands[-1]
                self.checksum += float(probe @ (probe if weights is None else probe * weights))
            yield rows, operands, weights


def sparse_sets(scores: ScoreSpec) -> list[list[int]]:
    """The sets of dummies to sum sparsely: none if a score needs a dummy as a row of numbers."""
    sets = dummy_sets(scores.columns)
    dummies = {position for positions in sets for position in positions}
    if not sets or scores.mixing or scores.derivation or any(map(dummies.issuperset, scores.pairs)):
        return []
    return sets


def quickest_blocks(scores: ScoreSpec, layout: Layout) -> ScoreBlocks | SparseScoreBlocks:
    sets = sparse_sets(scores)
    return SparseScoreBlocks(scores, layout, sets) if sets else ScoreBlocks(scores, layout)
