"""The interface between a sample and its two kernels."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ivframe.arrays import Booleans, Floats, Integers
from ivframe.engine.expressions.to_sql import RawLevel
from ivframe.engine.prepare.design import DesignColumn
from ivframe.engine.prepare.layout import PERIOD
from ivframe.errors import DataError

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")

_LARGEST_EXACT = 2.0**53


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
    """

    keys: tuple[str, ...] = ()
    lags: LagKernel | None = None
    history: int | None = None
    as_counts: bool = False
    by_stratum: Mapping[RawLevel, float] | None = None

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
    """`width` more operands, which `function` makes of the `inputs`, one column to a row."""

    inputs: Sequence[int]
    function: Callable[[Floats], Floats]
    width: int


# From some values, one column to a row, and the rows' weights: arrays that add up over blocks.
RowFunction = Callable[[Floats, Floats], Sequence[Floats]]


def added(totals: list[Floats], parts: Sequence[Floats]) -> list[Floats]:
    return list(map(np.add, totals, parts) if totals and parts else totals or parts)


def added_by_key(
    ours: Mapping[_Key, _Value],
    theirs: Mapping[_Key, _Value],
    add: Callable[[_Value, _Value], _Value] = operator.add,
) -> dict[_Key, _Value]:
    return {**ours, **{key: add(ours[key], x) if key in ours else x for key, x in theirs.items()}}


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


@dataclass
class Census:
    """What became of the rows. `infinite`, `observed` and `ranges` go by prepared column."""

    rows_read: int = 0
    negative_weights: int = 0
    fractional_weights: int = 0
    tags: float = 0.0
    infinite: dict[str, int] = field(default_factory=dict)
    observed: dict[str, int] = field(default_factory=dict)
    ranges: dict[str, range] = field(default_factory=dict)

    def __add__(self, other: "Census") -> "Census":
        def spanning(one: range, another: range) -> range:
            return range(min(one.start, another.start), max(one.stop, another.stop))

        return Census(
            self.rows_read + other.rows_read,
            self.negative_weights + other.negative_weights,
            self.fractional_weights + other.fractional_weights,
            self.tags + other.tags,
            added_by_key(self.infinite, other.infinite),
            added_by_key(self.observed, other.observed),
            added_by_key(self.ranges, other.ranges, spanning),
        )


@dataclass(frozen=True)
class Extent:
    """The sample's size, and the range of each integer key. Before the census, a lower bound."""

    rows: int
    ranges: Mapping[str, range] = field(default_factory=dict)
    uses_every_row: bool = False

    @property
    def periods(self) -> int:
        """From the first to the last, gaps included."""
        return len(self.ranges.get(PERIOD, ()))


@dataclass
class Sums:
    outer: Floats
    groups: int = 0
    rows: int = 0
    checksum: float = 0.0
    census: Census = field(default_factory=Census)

    def __add__(self, other: "Sums") -> "Sums":
        """Of two sets of rows that share no group."""
        return Sums(*map(operator.add, vars(self).values(), vars(other).values()))


@dataclass
class Levels:
    """The values of each factor, and enough about the rows to tell if they change."""

    values: dict[str, set[RawLevel]]
    rows: int = 0
    tags: float = 0.0


@dataclass(frozen=True)
class TimedScores:
    """Rows in order of time, with their weights and their weighted scores.

    Where rows are correlated, `earlier` totals the scores of each row's partners that came before
    it, with half of its own and of those that tie with it, and `partners` totals them all.
    """

    times: pl.Series
    weights: Floats
    scores: Floats
    earlier: Floats | None = None
    partners: Floats | None = None


SumsByPattern = dict[tuple[bool, ...], Sums]


class Kernel(Protocol):
    def levels(self, most: int) -> Levels:
        """It may stop as soon as one factor has more than `most`."""

    def census(self, scores: ScoreSpec) -> Sums:
        """The sums by row, with the census filled in."""

    def sums(self, scores: ScoreSpec, keys: Sequence[str], lags: LagKernel | None) -> Sums:
        """`keys` are prepared columns. With `lags`, the last of them is the period."""

    def histories(self, scores: ScoreSpec, keys: Sequence[str], order: int) -> Sums:
        """As `Grouping.history` describes. The last of the `keys` is the period."""

    def by_pattern(self, scores: ScoreSpec, most: int) -> SumsByPattern | None:
        """The sums within each pattern of observed equations, or None if there are over `most`."""


def check_rounded_key(name: str, largest: object) -> None:
    if isinstance(largest, float) and largest >= _LARGEST_EXACT:
        raise DataError(
            f"The decimals in {name!r} are read as doubles, which cannot tell apart identifiers "
            f"as long as {largest:.0f}. Cast the column to text, or to a decimal with no places."
        )


class SourceChangedError(DataError):
    """Two scans of a source did not agree."""


def source_changed() -> DataError:
    return SourceChangedError(
        "The source gave different rows on a later scan, so its sums do not belong together. It "
        "changed during or since the fit, has a random or order-dependent step, or can be read "
        "only once. Write it to Parquet or collect it, and fit on that."
    )
