"""The samples of several equations, and the sums that cross from one to another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ivframe import tuning
from ivframe.arrays import Booleans, Floats
from ivframe.engine.request import Request
from ivframe.engine.sample import Product, Sample, Summable
from ivframe.engine.scan.plan import ScorePlan, gram_scores
from ivframe.engine.scan.runner import Scanner
from ivframe.engine.scan.shared import SumRequest
from ivframe.engine.scan.spec import BY_ROW, Grouping, Mixing, PatternWeights

# The most in the Gram matrices of all the patterns (32 MB).
_MOST_PATTERN_CELLS = 4_000_000


@dataclass(frozen=True)
class Patterns:
    """Groups of rows in which the same equations are `observed`, with `counts` observations.

    A group's `roots` have a column for each vector of a `Stack`, and the same weighted cross
    products as its rows. `ones` is such a column for the constant.
    """

    observed: Booleans
    counts: Floats
    roots: Floats
    ones: Floats

    def combined(self, coordinates: Floats) -> Floats:
        """The roots of other vectors, given as columns of coordinates in the stack."""
        return np.tensordot(self.roots, coordinates, axes=1)


@dataclass(frozen=True)
class SystemSample:
    """The samples of a request's equations.

    `gram` is that of all the centred columns, if they are well-conditioned as they are.
    """

    request: Request
    equations: list[Sample]
    gram: Floats | None
    nobs: int
    total_weight: float
    is_balanced: bool
    scanner: Scanner

    def stack(self, vectors: Sequence[tuple[int, Floats]]) -> "Stack":
        """Vectors side by side, each matrix of them in the basis of the equation numbered."""
        rows = [part.T @ self.equations[number].basis.combinations for number, part in vectors]
        return Stack(self, np.vstack(rows))


@dataclass(frozen=True)
class Stack(Summable):
    """Vectors from several equations, each zero outside its own equation's rows."""

    system: SystemSample
    combinations: Floats
    weigh: PatternWeights | None = None

    @property
    def origin(self) -> Sample:
        return self.system.equations[0]

    def total(self, term: Callable[[Patterns], Sequence[Floats]], purpose: str) -> list[Floats]:
        """Each array that `term` gives, added up over all rows.

        While the patterns are few, their Gram matrices are summed once and serve every call.
        Otherwise each call is a scan in which every row is its own group, so that memory is flat.
        """
        if self.held is not None:
            return list(term(self.held))
        scanner = self.system.scanner
        root_scale = np.sqrt(scanner.weight_scale)

        def of_rows(observed: Booleans, scores: Floats) -> Sequence[Floats]:
            roots = np.multiply(scores.T, root_scale, order="C")[:, None, :]
            return term(self._patterns(observed, np.ones(len(roots)), roots))

        scores = gram_scores(scanner.template, self._with_constant)
        return scanner.total_by_pattern(scores, of_rows, purpose)

    @cached_property
    def held(self) -> Patterns | None:
        """All the patterns, unless they are too many."""
        system, scanner, vectors = self.system, self.system.scanner, self._with_constant
        if system.is_balanced:
            if system.gram is None:
                gram = scanner.gram(vectors, "cross products between equations")
            else:
                gram = vectors @ system.gram @ vectors.T
            everywhere = np.ones((1, len(system.equations)), dtype=bool)
            return self._patterns(everywhere, np.array([system.nobs]), _roots(gram[None]))
        most = min(tuning.MOST_PATTERNS, _MOST_PATTERN_CELLS // len(vectors) ** 2)
        scores, purpose = gram_scores(scanner.template, vectors), "cross products on each overlap"
        parts = scanner.by_pattern(scores, most, purpose)
        if parts is None:
            return None
        grams = scanner.weight_scale * np.array([part.outer for part in parts.values()])
        rows = np.array([part.rows for part in parts.values()], dtype=np.float64)
        return self._patterns(np.array(list(parts), dtype=bool), rows, _roots(grams))

    def mixing(self, weigh: PatternWeights) -> "Stack":
        """The same vectors, but `sum_of` takes one product for each equation and mixes them.

        In each row, their right factors are first multiplied by the matrix of its pattern.
        """
        return replace(self, weigh=weigh)

    def sum_of(
        self, products: Sequence[Product], grouping: Grouping = BY_ROW, *, center: bool = False
    ) -> SumRequest:
        assert not center, "no estimator of a system centres its scores"
        scanner = self.system.scanner
        plan, scale = ScorePlan(scanner.template), scanner.weight_scale
        sides = [(p.left.T @ self.combinations, p.right.T @ self.combinations) for p in products]
        if self.weigh is None:
            expansion = block_diag(*(plan.product(*pair, scale, is_plain=False) for pair in sides))
            return SumRequest.of(scanner, plan, expansion, grouping)
        lefts = [[plan.operand(row) for row in left] for left, _ in sides]
        plan.mixing = Mixing([plan.operand(scale * right[0]) for _, right in sides], self.weigh)
        plan.pairs += [(i, plan.n_operands + n) for n, left in enumerate(lefts) for i in left]
        return SumRequest.of(scanner, plan, np.eye(len(plan.pairs)), grouping)

    @property
    def _with_constant(self) -> Floats:
        """The constant is given length 1, like the vectors that estimators stack."""
        constant = np.eye(1, self.combinations.shape[1]) / np.sqrt(self.system.total_weight)
        return np.vstack([self.combinations, constant])

    def _patterns(self, observed: Booleans, rows: Floats, roots: Floats) -> Patterns:
        system, ones = self.system, roots[..., -1]
        # Weights that count rows do so up to the rounding down of their total.
        counted = system.nobs * (ones**2).sum(axis=1)
        counts = counted if system.request.weights_count_rows else rows
        return Patterns(observed, counts, roots[..., :-1], ones * np.sqrt(system.total_weight))


def _roots(grams: Floats) -> Floats:
    """For each Gram matrix G, which may be singular, an R with R'R = G."""
    values, vectors = np.linalg.eigh(grams)
    roots: Floats = np.sqrt(np.maximum(values, 0))[..., None] * vectors.mT
    return roots
