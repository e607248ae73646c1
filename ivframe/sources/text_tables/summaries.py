"""Checks whether a row below a table holds a statistic of the rows above it."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from ivframe.sources.text_tables.headers import TextRow
from ivframe.sources.text_tables.spellings import NUMBERS, is_value, trimmed

_TOTAL = (
    r"((grand|overall) )?(totals?|totaa?le?|totaux|sum|summ[ae]|suma|(ins)?gesamt(summe)?"
    r"|итого|всего|合计|合計|总计|합계)"
)
_MEAN = r"(mean|average|avg|mittelwert|durchschnitt|moyenne|promedio)"
TOTAL = re.compile(rf"(?i){_TOTAL}( \w+)?:?")
_PLAIN = re.compile(rf"(?i)({_TOTAL}( \w+)?|{_MEAN}):?")
# Some of these are also names, as Max is, or codes, as SD is.
_LABELS = {
    "mean": rf"(\S+ ){{0,2}}{_MEAN}\b.{{0,30}}",
    "total": rf"(\S+ ){{0,2}}{_TOTAL}\b.{{0,30}}",
    "total or mean": r"all( \w+)?|overall",
    "median": r"median",
    "minimum": r"min(imum)?",
    "maximum": r"max(imum)?",
    "deviation": r"s\.?d|st(an)?d?(ard)?\.? ?dev(iation)?|std",
    "variance": r"var(iance)?",
    "count": r"n|count|obs(ervations)?|(no\.?|number) of \w+",
}
_NO_NAMES = ("sum", "avg", "all", "std", "合计", "合計", "总计", "합계")
# A total is of values that were not yet rounded.
_ROUNDING = 1e-3


def statistic_of(label: str) -> str | None:
    """The statistic that a row with this label would hold."""
    return next(
        (s for s, form in _LABELS.items() if re.fullmatch(rf"(?i)({form})[.:]?", label)), None
    )


def is_plain(label: str) -> bool:
    """Whether it is just Total, Mean or the like."""
    return bool(_PLAIN.fullmatch(label))


class SummaryRow(NamedTuple):
    """A last row that may hold statistics. It `is_certain` if it could not be data."""

    start: int
    row: TextRow
    label: str
    is_certain: bool

    @property
    def statistic(self) -> str:
        return statistic_of(self.label) or "total"

    @property
    def may_be_a_name(self) -> bool:
        """As Max and SD may, which are no cause for doubt in themselves."""
        return not self.label or (len(self.label) <= 3 and self.label.lower() not in _NO_NAMES)

    def numbers(self) -> dict[int, str]:
        return {i: cell for i, cell in enumerate(self.row) if is_value(cell)}


@dataclass
class _ClaimCheck:
    """One column's sums about the `claimed` value, which may be off by its `rounding`."""

    claimed: float
    rounding: float
    count: int = 0
    mean: float = 0.0
    squares: float = 0.0
    least: float = math.inf
    most: float = -math.inf
    below: int = 0
    above: int = 0

    def add(self, numbers: pl.Series) -> None:
        values = numbers.filter(numbers.is_finite()).to_numpy()
        if not len(values):
            return
        gap, share = values.mean() - self.mean, len(values) / (self.count + len(values))
        self.squares += len(values) * values.var() + gap * gap * self.count * share
        self.count, self.mean = self.count + len(values), self.mean + gap * share
        self.least, self.most = min(self.least, values.min()), max(self.most, values.max())
        self.below += int(np.sum(values < self.claimed - self.rounding))
        self.above += int(np.sum(values > self.claimed + self.rounding))

    def has(self, statistic: str, *, is_rounded: bool) -> bool:
        if self.count < 2:
            return False
        if statistic == "median":
            return 2 * max(self.below, self.above) <= self.count
        variances = [self.squares / self.count, self.squares / (self.count - 1)]
        candidates: dict[str, list[float]] = {
            "total": [self.mean * self.count],
            "mean": [self.mean],
            "total or mean": [self.mean * self.count, self.mean],
            "minimum": [self.least],
            "maximum": [self.most],
            "deviation": list(map(math.sqrt, variances)),
            "variance": variances,
            "count": [self.count],
        }
        expected = candidates[statistic]
        slack = self.rounding if is_rounded else 0.0
        return any(abs(self.claimed - e) <= max(_ROUNDING * abs(e), slack) for e in expected)


class SummaryCheck:
    """A check of a summary against the rows above it, in each spelling of numbers."""

    def __init__(self, summary: SummaryRow) -> None:
        self._summary = summary
        self._columns: dict[tuple[int, str], _ClaimCheck] = {}
        for position, cell in summary.numbers().items():
            for name, read in NUMBERS.spellings.items():
                if (value := read(pl.Series([cell]))[0]) is not None:
                    decimals = len(f"{value:.10f}".rstrip("0").partition(".")[2])
                    self._columns[position, name] = _ClaimCheck(value, 0.5 * 10.0**-decimals)

    def add(self, columns: Mapping[int, pl.Series]) -> None:
        with np.errstate(all="ignore"):
            for (position, name), column in self._columns.items():
                column.add(NUMBERS.spellings[name](trimmed(columns[position])))

    def holds(self) -> bool:
        """Under a plain label one column is proof, since others may hold shares or rates."""
        statistic, label = self._summary.statistic, self._summary.label
        close = {position: False for position, _ in self._columns}
        rounded = dict(close)
        for (position, _), column in self._columns.items():
            close[position] |= bool(column.claimed) and column.has(statistic, is_rounded=False)
            rounded[position] |= column.has(statistic, is_rounded=True)
        if not label:
            return len(close) > 1 and all(close.values())
        return (is_plain(label) and any(close.values())) or (
            bool(rounded) and all(rounded.values())
        )
