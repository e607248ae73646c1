"""Results of tests that hold more than one table of statistics."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from ivframe.estimators import Findings
from ivframe.report import frames
from ivframe.report.layout import Report, report
from ivframe.report.tests import findings_page, sets_in_words
from ivframe.results.tables import Printed, TestResult


class WeakRobustResult(TestResult):
    """Tests that are valid under weak instruments, with the values that each does not reject."""

    def __init__(
        self, findings: Findings, sets: Mapping[str, Sequence[tuple[float, float]]], level: float
    ) -> None:
        super().__init__(findings, sets_in_words(sets, level))
        self._sets = sets

    @property
    def confidence_sets(self) -> pl.DataFrame:
        """`test, low, high`: a row for each interval, possibly infinite, and none if empty."""
        rows = [(name, *interval) for name, found in self._sets.items() for interval in found]
        schema = {"test": pl.String, "low": pl.Float64, "high": pl.Float64}
        return pl.DataFrame(rows, schema, orient="row")


class BreakResult(TestResult):
    """Tests for a structural break."""

    def __init__(self, findings: Findings, break_at: Any) -> None:
        super().__init__(findings, [] if break_at is None else [("Estimated break", str(break_at))])
        self._break_at = break_at

    @property
    def break_at(self) -> Any:
        """The first time of the new regime where Wald is greatest, or None if `at` was given."""
        return self._break_at


class Diagnostics(Printed):
    """Every test that applies to a fit, by group."""

    def __init__(self, groups: Mapping[str, Sequence[Findings]], notes: Sequence[str]) -> None:
        self._groups, self._notes = groups, notes

    def tidy(self) -> pl.DataFrame:
        """`group`, then `test, statistic, df, df_denom, p_value`."""
        parts = [(group, each.tests) for group, found in self._groups.items() for each in found]
        return pl.concat(
            frames.tests_frame(tests).select(pl.lit(group).alias("group"), pl.all())
            for group, tests in parts or [("", {})]
        )

    def summary(self) -> Report:
        """The printed table."""
        findings = [each for found in self._groups.values() for each in found]
        return report(findings_page("Diagnostics", findings, notes=self._notes), self.tidy())
