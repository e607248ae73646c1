"""One scan for a list of requests."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl
from scipy.linalg import block_diag

from ivframe.arrays import Floats
from ivframe.engine.scan.plan import ScorePlan
from ivframe.engine.scan.results import Sums
from ivframe.engine.scan.runner import Scanner
from ivframe.engine.scan.spec import GroupFunction, Grouping, Reduction, ScoreSpec
from ivframe.errors import DataError


@dataclass(frozen=True)
class OuterSum:
    """The answer to a `SumRequest`, with the number of groups in it."""

    matrix: Floats
    groups: int


@dataclass(frozen=True, eq=False)
class SumRequest:
    """A request for the sum over groups of t t', where t is `expansion` times a group's totals."""

    scanner: Scanner
    scores: ScoreSpec
    expansion: Floats
    grouping: Grouping

    @classmethod
    def of(
        cls, scanner: Scanner, plan: ScorePlan, expansion: Floats, grouping: Grouping
    ) -> "SumRequest":
        assert grouping.keys or not grouping.fold, "a function of each row is a `RowScores`"
        # Repeated rows add their squares; a row with an analytic weight is squared whole.
        as_counts = scanner.backend.request.weights_count_rows or grouping.as_counts
        takes_root = grouping.is_by_row and as_counts and scanner.layout.is_weighted
        scores = replace(plan.scores(takes_root), by_stratum=grouping.by_stratum)
        return cls(scanner, scores, expansion, grouping)

    def can_share_with(self, other: "SumRequest") -> bool:
        """Whether one set of scores can serve both: the rows must be weighted alike."""
        ours, theirs = self.scores, other.scores
        is_alike = (ours.root_weight, ours.by_stratum) == (theirs.root_weight, theirs.by_stratum)
        can_merge = not (ours.needs_numpy or theirs.needs_numpy) or ours.is_same_as(theirs)
        return self.scanner is other.scanner and is_alike and can_merge

    def reduction(self, places: Sequence[int]) -> Reduction:
        """What the kernel is asked for, if these are the `places` of the request's scores."""
        reduction, grouping = self.scanner.reduction(self.grouping), self.grouping
        if grouping.fold is None:
            return reduction
        fold = partial(_of_expanded, grouping.fold, grouping.keys, list(places), self.expansion)
        return replace(reduction, fold=fold)

    def answer(self, sums: Sums, places: Sequence[int], width: int) -> OuterSum:
        """Its own part of the sums of `width` scores."""
        if self.grouping.fold:
            return OuterSum(sums.outer, sums.groups)
        expansion = self.expansion
        if (order := self.grouping.history) is not None:
            places = [0, *(1 + lag * width + i for lag in range(order + 1) for i in places)]
            expansion = block_diag(np.ones((1, 1)), *[expansion] * (order + 1))
        outer = sums.outer[np.ix_(places, places)]
        if not np.isfinite(outer).all():
            raise DataError("The products of the columns overflow. Rescale the largest columns.")
        # The plan scales the scores, and so scales their squares twice.
        scale = self.scanner.weight_scale if self.scores.root_weight else 1.0
        return OuterSum(expansion @ outer @ expansion.T / scale, sums.groups)


class SharedScan:
    """A list of requests, which are answered together when the first answer is needed."""

    def __init__(self) -> None:
        self._waiting: dict[SumRequest, str] = {}
        self._answers: dict[SumRequest, OuterSum] = {}

    def ask(self, request: SumRequest, purpose: str) -> Callable[[], OuterSum]:
        """Add a request. The function that is returned gives its answer."""
        if request.scores.pairs:
            self._waiting[request] = purpose
        else:  # as with effects alone
            nothing = np.zeros((len(request.expansion),) * 2)
            self._answers[request] = OuterSum(nothing, request.scanner.extent.rows)
        return partial(self._answer, request)

    def run(self) -> None:
        """Answer every request that is waiting."""
        while self._waiting:
            first = next(iter(self._waiting))
            requests = [each for each in self._waiting if first.can_share_with(each)]
            purposes = dict.fromkeys(self._waiting.pop(each) for each in requests)
            scores, places = _merged([each.scores for each in requests])
            own = [each.reduction(where) for each, where in zip(requests, places, strict=True)]
            distinct = [each for number, each in enumerate(own) if each not in own[:number]]
            found = first.scanner.sums(scores, distinct, "; ".join(purposes))
            for request, where, reduction in zip(requests, places, own, strict=True):
                sums = found[distinct.index(reduction)]
                self._answers[request] = request.answer(sums, where, len(scores.pairs))

    def _answer(self, request: SumRequest) -> OuterSum:
        if request not in self._answers:
            self.run()
        return self._answers[request]


def _merged(specs: Sequence[ScoreSpec]) -> tuple[ScoreSpec, list[Sequence[int]]]:
    """Scores that include those of all `specs`, each once, and the places of each one's."""
    first = specs[0]
    if all(map(first.is_same_as, specs[1:])):
        return first, [range(len(first.pairs))] * len(specs)
    plan, width, known = ScorePlan(first), len(first.columns), dict[tuple[int, int], int]()
    places: list[Sequence[int]] = []
    for each in specs:
        operands = [*range(width), *map(plan.operand, each.combinations)]
        pairs = ((operands[left], operands[right]) for left, right in each.pairs)
        places.append([known.setdefault(pair, len(known)) for pair in pairs])
    plan.pairs += known
    return plan.scores(first.root_weight), places


def _of_expanded(
    fold: GroupFunction,
    names: Sequence[str],
    places: list[int],
    expansion: Floats,
    keys: pl.DataFrame,
    totals: Floats,
) -> Floats:
    """`fold` of the request's own totals, with the keys under the user's names."""
    named = keys.rename(dict(zip(keys.columns, names, strict=True)))
    return fold(named, totals[:, places] @ expansion.T)
