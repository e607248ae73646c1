"""What a scan is asked for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ivframe.arrays import Booleans, Floats, Integers
from ivframe.engine.expressions.to_sql import RawLevel
from ivframe.engine.prepare.design import DesignColumn

# From some groups' keys and their totals, a group to a row: an array that adds up over blocks.
GroupFunction = Callable[[pl.DataFrame, Floats], Floats]


@dataclass(frozen=True)
class ExponentialTail:
    """Weights at lag l written as Re sum(amplitudes * exp(-rates * l))."""

    amplitudes: NDArray[np.complex128]
    rates: NDArray[np.complex128]


@dataclass(frozen=True)
class LagKernel:
    """The weight of each lag. Beyond `reach` it is zero, or equals `tail` if there is one."""

    weight: Callable[[Integers], Floats]
    reach: int
    tail: ExponentialTail | None = None

    def one_sided(self, lags: Integers) -> Floats:
        """Weights for a sum that is then added to its transpose, which counts lag 0 twice."""
        return np.where(lags == 0, 0.5, 1.0) * self.weight(lags)

    def last_lag(self, periods: int) -> int:
        """The longest lag with any weight in a series of this length."""
        return periods - 1 if self.tail else min(self.reach, periods - 1)


@dataclass(frozen=True)
class Grouping:
    """Which rows are added up before their outer product is taken.

    With `keys`, those that agree in these columns. With `lags`, those that also share a period,
    and the totals of different periods under the same keys are then multiplied too. With
    `history`, each period's total is instead put after a 1 and before that many earlier totals,
    and counts only if they are all there. `as_counts` takes any weights to count rows, and
    `by_stratum` multiplies the rows of each stratum of a survey by a number.

    With `fold`, the result adds up what that function makes of each group's own totals, in place
    of their outer products. It sees a block of groups at a time, perhaps in another process.
    """

    keys: tuple[str, ...] = ()
    lags: LagKernel | None = None
    history: int | None = None
    as_counts: bool = False
    by_stratum: Mapping[RawLevel, float] | None = None
    fold: GroupFunction | None = None

    @property
    def is_by_row(self) -> bool:
        return not self.keys and self.lags is None and self.history is None


BY_ROW = Grouping()


# Given which equations are observed, one pattern to a row, a square matrix for each pattern.
PatternWeights = Callable[[Booleans], Floats]


@dataclass(frozen=True)
class Mixing:
    """One more operand for each equation: its `inputs`, times the matrix of the row's pattern."""

    inputs: Sequence[int]
    weigh: PatternWeights


@dataclass(frozen=True)
class Derivation:
    """Operands that a Python function computes from others.

    `function` makes `width` of them from the `inputs`, one column to a row.
    """

    inputs: Sequence[int]
    function: Callable[[Floats], Floats]
    width: int


# From some values, one column to a row, and the rows' weights: arrays that add up over blocks.
RowFunction = Callable[[Floats, Floats], Sequence[Floats]]


@dataclass(frozen=True)
class ScoreSpec:
    """How to form one row's scores.

    The operands are the `columns` less their `shifts`, followed by the `combinations` (one to a
    row) of those. Each score is the product of a pair of operands, times the weight or its root.
    Operand 0 is the constant 1. `probe` is one more combination, whose squares make a checksum.
    """

    columns: Sequence[DesignColumn]
    shifts: Floats
    combinations: Floats
    pairs: Sequence[tuple[int, int]]
    root_weight: bool
    probe: Floats
    mixing: Mixing | None = None
    derivation: Derivation | None = None
    by_stratum: Mapping[RawLevel, float] | None = None

    @property
    def needs_numpy(self) -> bool:
        """Whether a row takes a matrix inverse or a likelihood, which SQL cannot compute."""
        return bool(self.mixing or self.derivation)

    def is_same_as(self, other: "ScoreSpec") -> bool:
        """Whether it forms the same scores from the same columns."""
        ours, theirs = ((each.pairs, each.mixing, each.derivation) for each in (self, other))
        return ours == theirs and np.array_equal(self.combinations, other.combinations)


@dataclass(frozen=True)
class Reduction:
    """A `Grouping` as a kernel sees it. `keys` are prepared columns, with any period last."""

    keys: tuple[str, ...] = ()
    lags: LagKernel | None = None
    history: int | None = None
    fold: GroupFunction | None = None

    @property
    def goes_by_period(self) -> bool:
        return self.lags is not None or self.history is not None

    def width(self, scores: int) -> int:
        """The length of the vectors that are multiplied, given the number of scores."""
        return scores if self.history is None else 1 + scores * (self.history + 1)
