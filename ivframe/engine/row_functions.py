"""Sums of any function of a row, for estimators whose sums are not products of columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ivframe import tuning
from ivframe.arrays import Floats
from ivframe.engine.backends.capabilities import Capability
from ivframe.engine.sample import Product, Sample, Summable
from ivframe.engine.scan.plan import ScorePlan
from ivframe.engine.scan.results import added
from ivframe.engine.scan.shared import SumRequest
from ivframe.engine.scan.spec import BY_ROW, Derivation, Grouping, RowFunction

# A subsample has at least this many rows for each of its columns.
_ROWS_HELD_PER_VECTOR = 10
_CELLS_IN_CACHE = 100_000


@dataclass(frozen=True)
class Subsample:
    """Rows in memory: all of a small sample, or a random part with weights that stand for it."""

    values: Floats
    weights: Floats
    is_whole: bool

    def total(self, term: RowFunction, purpose: str) -> list[Floats]:
        totals: list[Floats] = []
        step = 1_000 + _CELLS_IN_CACHE // len(self.values)
        with np.errstate(all="ignore"):
            for start in range(0, len(self.weights), step):
                rows = slice(start, start + step)
                totals = added(totals, term(self.values[:, rows], self.weights[rows]))
        return totals


@dataclass(frozen=True)
class SampleRows:
    """The sample's rows, a block at a time, as `combinations` of its centred columns."""

    sample: Sample
    combinations: Floats

    def total(self, term: RowFunction, purpose: str) -> list[Floats]:
        """Each array that `term` gives, added up over the sample in one scan."""
        scanner, scale = self.sample.scanner, self.sample.weight_scale
        scores = replace(scanner.template, combinations=self.combinations)

        def scaled(values: Floats, weights: Floats) -> Sequence[Floats]:
            return term(values, scale * weights)

        return scanner.streamed(lambda kernel: kernel.total(scores, scaled), added, purpose)

    def thinned(self, term: RowFunction, purpose: str) -> tuple[list[Floats], Subsample | None]:
        """As `total`, and in the same scan as many rows as a fixed amount of memory holds.

        Rows that lie on other machines stay there.
        """
        if Capability.LOCAL_ROWS not in self.sample.backend.capabilities:
            return self.total(term, purpose), None
        width, rows = len(self.combinations), self.sample.scanner.extent.rows
        share = max(tuning.MOST_SUBSAMPLE_CELLS // width, _ROWS_HELD_PER_VECTOR * width) / rows
        chance, kept = np.random.default_rng(0), list[Floats]()

        def keeping(values: Floats, weights: Floats) -> Sequence[Floats]:
            chosen = np.flatnonzero(chance.random(len(weights), np.float32) < share)
            kept.append(np.vstack([values.take(chosen, axis=1), weights[chosen] / min(share, 1.0)]))
            return term(values, weights)

        totals = self.total(keeping, purpose)
        held = np.hstack(kept)
        return totals, Subsample(held[:-1], held[-1], is_whole=share >= 1)

    def scored(self, function: Callable[[Floats], Floats], width: int) -> "RowScores":
        return RowScores(self, function, width)


@dataclass(frozen=True)
class RowScores(Summable):
    """What covariances are taken of: the `width` scores that `function` makes of a row."""

    stream: SampleRows
    function: Callable[[Floats], Floats]
    width: int

    @property
    def origin(self) -> Sample:
        return self.stream.sample

    @property
    def scores(self) -> Product:
        """Here a product has combinations of the scores on its left, and 1 on its right."""
        return Product(np.eye(self.width), np.ones((1, 1)))

    def sum_of(
        self, products: Sequence[Product], grouping: Grouping = BY_ROW, *, center: bool = False
    ) -> SumRequest:
        assert not center, "scores add up to zero"
        scanner = self.origin.scanner
        plan = ScorePlan(scanner.template)
        inputs = [plan.operand(row) for row in self.stream.combinations]
        scale = plan.operand(plan.constant * scanner.weight_scale)
        plan.pairs += [(plan.n_operands + i, scale) for i in range(self.width)]
        plan.derivation = Derivation(inputs, self.function, self.width)
        expansion = np.vstack([product.left.T for product in products])
        return SumRequest.of(scanner, plan, expansion, grouping)
