"""What a scan gives back."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
import polars as pl

from ivframe.arrays import Floats
from ivframe.engine.expressions.to_sql import RawLevel
from ivframe.engine.prepare.layout import PERIOD
from ivframe.errors import DataError

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")

_LARGEST_EXACT = 2.0**53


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
    """A sum of outer products over so many `groups` of so many `rows`."""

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


def added(totals: list[Floats], parts: Sequence[Floats]) -> list[Floats]:
    return list(map(np.add, totals, parts) if totals and parts else totals or parts)


def added_by_key(
    ours: Mapping[_Key, _Value],
    theirs: Mapping[_Key, _Value],
    add: Callable[[_Value, _Value], _Value] = operator.add,
) -> dict[_Key, _Value]:
    return {**ours, **{key: add(ours[key], x) if key in ours else x for key, x in theirs.items()}}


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
