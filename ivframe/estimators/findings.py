"""Tests of one null hypothesis, as they are reported."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ivframe.estimators.coefficients import Test


@dataclass(frozen=True)
class Findings:
    """The tests of one null hypothesis.

    `tests` go by their names in `tidy()`, and may be a bare statistic, or None. `notes` and
    `doubts` are both printed under the table, and the doubts are warnings too.
    """

    title: str
    null: str
    tests: Mapping[str, Test | float | None]
    notes: Sequence[str] = ()
    doubts: Sequence[str] = ()

    @property
    def remarks(self) -> list[str]:
        return [*self.notes, *self.doubts]
