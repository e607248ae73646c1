"""The kernel that answers from stored sums.

A score is a product of two combinations of the columns, and so a combination of their pairs.
Each part is combined about its own centres, so that far-apart parts cost no digits.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ivframe.arrays import Floats
from ivframe.engine.backends.backend import Kernel
from ivframe.engine.backends.stored.precision import check_precision
from ivframe.engine.moments import pairs
from ivframe.engine.moments.part import Part, added_by, numbered
from ivframe.engine.scan.results import Census, Sums
from ivframe.engine.scan.spec import Reduction, ScoreSpec
from ivframe.errors import DataError
from ivframe.journal import Journal


@dataclass(frozen=True)
class StoredSums:
    """The sums of a moment table. `values` and `keys` number the prepared columns among its own."""

    parts: Sequence[Part]
    values: Mapping[str, int]
    keys: Mapping[str, int]

    def in_part(self, part: Part, scores: ScoreSpec, combinations: Floats) -> Floats:
        """Combinations of the scores' columns, as combinations of a part's."""
        columns = np.zeros((len(scores.columns), len(part.centres)))
        for row, column, shift in zip(columns, scores.columns, scores.shifts, strict=True):
            if column.value is None:
                row[0] = 1.0
            elif (number := self.values.get(column.value)) is not None:  # else the keys' hash
                row[[0, number]] = part.centres[number] - shift, 1.0
        return combinations @ columns

    def gram(self, scores: ScoreSpec, combinations: Floats) -> Floats:
        each = ((part, self.in_part(part, scores, combinations)) for part in self.parts)
        gram: Floats = np.sum([rows @ part.gram @ rows.T for part, rows in each], axis=0)
        return gram

    def noise(self, scores: ScoreSpec, combinations: Floats) -> Floats:
        """The error to allow in each combination's sum of squares."""
        each = ((part, np.abs(self.in_part(part, scores, combinations))) for part in self.parts)
        noise: Floats = np.sum([p.rounding * (rows @ p.norms) ** 2 for p, rows in each], axis=0)
        return noise


class StoredKernel(Kernel):
    """The kernel that combines stored sums in place of a scan."""

    name = "moments"

    def __init__(self, stored: StoredSums, journal: Journal) -> None:
        self._stored, self._journal = stored, journal
        self._rows = sum(part.rows for part in stored.parts)

    def census(self, scores: ScoreSpec) -> Sums:
        sums = self._reduced(scores, Reduction())
        sums.census = Census(self._rows + sum(part.dropped for part in self._stored.parts))
        return sums

    def sums(self, scores: ScoreSpec, reductions: Sequence[Reduction]) -> list[Sums | None]:
        return [self._reduced(scores, each) for each in reductions]

    def _reduced(self, scores: ScoreSpec, reduction: Reduction) -> Sums:
        assert not reduction.goes_by_period, "the back end declares that it has no times"
        operands = np.vstack([np.eye(len(scores.columns)), scores.combinations])
        lefts, rights = np.array(scores.pairs).T
        groups = self._rows
        if reduction.keys:
            keys, totals = self._totals(scores, operands[lefts], operands[rights], reduction.keys)
            outer = reduction.fold(keys, totals) if reduction.fold else totals.T @ totals
            groups = len(totals)
        elif scores.root_weight and not rights.any():
            outer = self._gram(scores, operands[lefts])
        else:
            outer = self._fourths(scores, operands[lefts], operands[rights])
        checksum = self._stored.gram(scores, scores.probe[None]).item()
        return Sums(outer, groups, self._rows, checksum)

    def _gram(self, scores: ScoreSpec, combinations: Floats) -> Floats:
        """A combination that is lost in rounding is zero, as an exact residual is in the rows."""
        gram = self._stored.gram(scores, combinations)
        is_real = np.diag(gram) > self._stored.noise(scores, combinations)
        return gram * np.outer(is_real, is_real)

    def _totals(
        self, scores: ScoreSpec, left: Floats, right: Floats, keys: Sequence[str]
    ) -> tuple[pl.DataFrame, Floats]:
        parts, wanted = self._stored.parts, [self._stored.keys[key] for key in keys]
        totals = np.vstack([p.cells @ self._expansion(p, scores, left, right).T for p in parts])
        if len(parts) == 1 and len(wanted) == parts[0].keys.width:
            return parts[0].keys[:, wanted], totals
        distinct, numbers = numbered(pl.concat([part.keys[:, wanted] for part in parts]))
        return distinct, added_by(numbers, totals, distinct.height)

    def _fourths(self, scores: ScoreSpec, left: Floats, right: Floats) -> Floats:
        parts = self._stored.parts
        if not len(parts[0].fourths):
            raise DataError(
                "A robust covariance needs fourth moments, and this moment table has none. Make "
                "it again with robust=True, or fit with another vcov=."
            )
        power = 0 if scores.root_weight else -1
        outer, noise = np.zeros((len(left),) * 2), np.zeros(len(left))
        for part in parts:
            weights, fourths = self._expansion(part, scores, left, right), part.fourths[power]
            outer += weights @ fourths @ weights.T
            noise += part.rounding * (np.abs(weights) @ np.sqrt(np.abs(np.diag(fourths)))) ** 2

        # A score may truly be zero, so its error is also set against that of independent factors.
        squares = [np.diag(self._stored.gram(scores, side)) for side in (left, right)]
        total = sum(part.products[0] for part in parts)
        typical = sum(p.fourths[power, 0, 0] for p in parts) * np.prod(np.divide(squares, total), 0)
        sizes = np.maximum(np.diag(outer), typical)
        error = np.divide(noise, sizes, out=np.zeros_like(noise), where=sizes > 0).max()
        check_precision(error, "the robust covariance", self._journal)
        return _without_noise(outer, noise)

    def _expansion(self, part: Part, scores: ScoreSpec, left: Floats, right: Floats) -> Floats:
        return pairs.expansion(*(self._stored.in_part(part, scores, s) for s in (left, right)))


def _without_noise(outer: Floats, noise: Floats) -> Floats:
    """Singular where only rounding keeps it from being so, as with a dummy for one row."""
    units = np.sqrt(np.where(noise > 0, noise, 1.0))
    values, vectors = np.linalg.eigh(outer / np.outer(units, units))
    lost = vectors[:, values < 1] * units[:, None]
    cleared: Floats = outer - (lost * values[values < 1]) @ lost.T
    return cleared
