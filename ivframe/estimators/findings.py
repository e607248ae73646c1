"""Tests of one null hypothesis, as they are reported."""

from collections.abc import Sequence
from dataclasses import dataclass

from ivframe.estimators.coefficients import Test


@dataclass(frozen=True)
class Findings:
    """`tests` go by their names in `tidy()`, and one that cannot be computed is None."""

    title: str
    null: str
    tests: dict[str, Test | None]
    notes: Sequence[str] = ()
