"""Runs the scans of a sample that has been built, and checks that its rows stay the same."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ivframe.arrays import EPSILON, Booleans, Floats, Integers
from ivframe.engine.backends.backend import Backend
from ivframe.engine.backends.capabilities import Capability
from ivframe.engine.backends.row_backend import RowBackend, with_rows
from ivframe.engine.backends.stream.kernel import StreamKernel
from ivframe.engine.prepare.layout import PERIOD, Layout
from ivframe.engine.scan.plan import gram_scores
from ivframe.engine.scan.results import Extent, Sums, SumsByPattern, added, source_changed
from ivframe.engine.scan.spec import Grouping, Reduction, ScoreSpec
from ivframe.sources import BatchSource, Table

# The roundings by which a source's own sums may differ between scans, as a lazy group_by's do, and
# the most that those may come to in a column of the probe.
_ROUNDINGS, _MOST_DRIFT = 16, 1e-6
_Total = TypeVar("_Total")


def rounding_bound(rows: int | Integers) -> Floats:
    """How far sums of the same rows in two orders can differ, as a share of the terms' sizes."""
    return np.asarray((1_000 + rows) * EPSILON, dtype=np.float64)


class Checksum:
    """The sum of squares that a probe must have in later scans, from the first Gram matrix.

    The probe mixes every column and the keys' hash, so a changed value or pairing changes it.
    `raw` is the matrix as it was summed, before any absorbed effects were taken out of it.
    `rounding` is the length of one rounding of each of its columns, and `weight_precision` the
    relative size of one rounding of a weight.
    """

    def __init__(
        self,
        gram: Floats,
        raw: Floats,
        scales: Floats,
        rows: int,
        rounding: Floats,
        weight_precision: float,
    ) -> None:
        drift = _ROUNDINGS * rounding
        # A column with few digits counts for less, so that it hides no change in the others.
        norms = np.maximum(np.sqrt(np.diag(raw)), drift / _MOST_DRIFT)
        # Unrelated irrational weights, so that columns which sum to zero do not cancel.
        mix = (1.5 + np.sin(np.arange(1.0, len(gram) + 1) ** 2)) / np.where(norms > 0, norms, 1.0)
        self.probe = mix * scales
        self._rows = rows
        self._expected = mix @ gram @ mix
        length = np.sqrt(abs(self._expected))
        moved = mix @ drift + _ROUNDINGS * weight_precision * length
        summing = rounding_bound(rows) * (mix @ np.abs(raw) @ mix)
        self._tolerance = summing + moved * (2 * length + moved)

    def verify(self, sums: Sums) -> None:
        if sums.rows != self._rows or not abs(sums.checksum - self._expected) <= self._tolerance:
            raise source_changed()


@dataclass(frozen=True)
class Scanner:
    """A sample's way to ask its back end for more sums of the centred columns in `template`.

    `weight_scale` makes the weights sum to the number of rows, unless they count rows.
    """

    backend: Backend
    layout: Layout
    extent: Extent
    template: ScoreSpec
    checksum: Checksum
    weight_scale: float

    @property
    def row_backend(self) -> RowBackend[Any]:
        """The back end, which refuses if it has no rows to show."""
        return with_rows(self.backend, Capability.ROW_FUNCTIONS)

    def reduction(self, grouping: Grouping) -> Reduction:
        by_period = grouping.lags is not None or grouping.history is not None
        keys = [self.layout.keys[name] for name in grouping.keys] + [PERIOD] * by_period
        return Reduction(tuple(keys), grouping.lags, grouping.history)

    def sums(self, scores: ScoreSpec, reductions: Sequence[Reduction], purpose: str) -> list[Sums]:
        """The sums of each reduction, from one scan unless the kernel needs more."""
        found: dict[int, Sums] = {}
        while left := [number for number in range(len(reductions)) if number not in found]:
            asked = [reductions[number] for number in left]
            kernel = self.backend.kernel(self.extent, scores, asked)
            with self.backend.recorded(purpose, kernel.name) as scan:
                for number, sums in zip(left, kernel.sums(scores, asked), strict=True):
                    if sums is not None:
                        self.checksum.verify(sums)
                        found[number], scan.rows = sums, sums.rows
        return [found[number] for number in range(len(reductions))]

    def gram(self, combinations: Floats, purpose: str) -> Floats:
        """The weighted cross products of `combinations`, one to a row."""
        (sums,) = self.sums(gram_scores(self.template, combinations), [Reduction()], purpose)
        return self.weight_scale * sums.outer

    def check_rows(self) -> None:
        """Scan only to see that the rows are the same."""
        self.gram(np.eye(1, len(self.template.columns)), "the same rows")

    def by_pattern(self, scores: ScoreSpec, most: int, purpose: str) -> SumsByPattern | None:
        """The sums within each pattern of observed equations, or None if there are over `most`."""
        backend = self.row_backend
        if backend.prepare().pilot.patterns > most:
            return None
        kernel = backend.kernel(self.extent, scores)
        with backend.recorded(purpose, kernel.name) as scan:
            if (parts := kernel.by_pattern(scores, most)) is None:
                return None
            scan.rows = sum(part.rows for part in parts.values())
        total = sum(part.checksum for part in parts.values())
        self.checksum.verify(Sums(np.empty(0), rows=scan.rows, checksum=total))
        return parts

    def total_by_pattern(
        self, scores: ScoreSpec, term: Callable[[Booleans, Floats], Sequence[Floats]], purpose: str
    ) -> list[Floats]:
        """Add up what `term` makes of the scores, given the equations observed in their rows."""
        return self.streamed(lambda kernel: kernel.total_by_pattern(scores, term), added, purpose)

    def streamed(
        self,
        work: Callable[[StreamKernel], tuple[Sums, _Total]],
        add: Callable[[_Total, _Total], _Total],
        purpose: str,
        rows: tuple[Table, Layout] | None = None,
    ) -> _Total:
        """Run `work` on each part of the rows, or of these other `rows`, as `Table.fold` does."""
        (table, layout), extent = rows or (self.row_backend.table, self.layout), self.extent
        return self.folded(
            table, lambda part: work(StreamKernel(part, layout, extent)), add, purpose
        )

    def folded(
        self,
        table: Table,
        work: Callable[[BatchSource], tuple[Sums, _Total]],
        add: Callable[[_Total, _Total], _Total],
        purpose: str,
        kernel: str = StreamKernel.name,
    ) -> _Total:
        """As `Table.fold`, where the `Sums` from `work` show that the rows are the sample's."""
        with self.backend.recorded(purpose, kernel) as scan:
            sums, total = table.fold(work, lambda a, b: (a[0] + b[0], add(a[1], b[1])))
            scan.rows = sums.rows
        self.checksum.verify(sums)
        return total
