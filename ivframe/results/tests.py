"""Results that are a table of tests."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from ivframe.diagnostics.unknown_break import Path
from ivframe.diagnostics.weak_robust import Inverted
from ivframe.errors import NotApplicableError
from ivframe.estimators import Findings
from ivframe.journal import warn_the_user
from ivframe.report import cells, frames, plots
from ivframe.report.printout import Report, report
from ivframe.report.tests import findings_page, sets_in_words, title_of
from ivframe.results.printed import Printed


class TestResult(Printed):
    """Tests of one null hypothesis."""

    def __init__(self, findings: Findings, footer: Sequence[tuple[str, str]] = ()) -> None:
        self._findings, self._footer = findings, footer
        warn_the_user(findings.doubts)

    def tidy(self) -> pl.DataFrame:
        """`test, statistic, df, df_denom, p_value`. A test with `df_denom` is an F."""
        return frames.tests_frame(self._findings.tests)

    def summary(self) -> Report:
        """The printed table."""
        page = findings_page(self._findings.title, [self._findings], self._footer)
        return report(page, self.tidy())


class Diagnostics(Printed):
    """Every test that applies to a fit, by group."""

    def __init__(
        self,
        groups: Mapping[str, Sequence[Findings]],
        notes: Sequence[str],
        *,
        footer: Sequence[tuple[str, str]] = (),
        is_grouped: bool = True,
    ) -> None:
        self._groups, self._notes, self._footer = groups, notes, footer
        self._is_grouped = is_grouped
        warn_the_user(doubt for each in self._findings for doubt in each.doubts)

    def tidy(self) -> pl.DataFrame:
        """`test, statistic, df, df_denom, p_value`, after a linear fit's `group`."""
        parts = [(group, each.tests) for group, found in self._groups.items() for each in found]
        table = pl.concat(
            frames.tests_frame(tests).select(pl.lit(group).alias("group"), pl.all())
            for group, tests in parts or [("", {})]
        )
        return table if self._is_grouped else table.drop("group")

    def summary(self) -> Report:
        """The printed table."""
        page = findings_page("Diagnostics", self._findings, self._footer, self._notes)
        return report(page, self.tidy())

    @property
    def _findings(self) -> list[Findings]:
        return [each for found in self._groups.values() for each in found]

    @property
    def _remarks(self) -> list[str]:
        return [*(remark for each in self._findings for remark in each.remarks), *self._notes]


class BreakResult(TestResult):
    """Tests for a structural break."""

    def __init__(self, findings: Findings, path: Path | None, time: str) -> None:
        super().__init__(findings, [("Estimated break", cells.key(path.break_at))] if path else [])
        self._path, self._time = path, time

    def plot(self) -> plots.Chart:
        """The Wald statistic at each candidate date, thinned to its peaks in a long series."""
        if self._path is None:
            raise NotApplicableError("Only a search for the date has a path. Leave out at=.")
        rows = pl.DataFrame(self._path.peaks, ["time", "wald"], orient="row")
        return plots.break_path(rows, self._time, self._path.critical)

    @property
    def break_at(self) -> Any:
        """The first time of the new regime where Wald is greatest, or None if `at` was given."""
        return self._path.break_at if self._path else None


class WeakRobustResult(TestResult):
    """Tests that are valid under weak instruments, with the values that each does not reject."""

    def __init__(self, inverted: Inverted, level: float, wald: tuple[str, float, float]) -> None:
        """`wald` is the last endogenous term, with its estimate and standard error."""
        super().__init__(inverted.findings, sets_in_words(inverted.sets, level))
        self._sets, self._p_values = inverted.sets, inverted.p_values
        self._level, self._wald = level, wald

    def plot(self) -> plots.Chart:
        """Each test's p-value against the coefficient, above its confidence set."""
        if not self._sets:
            raise NotApplicableError(
                "With several endogenous regressors there is no curve to plot."
            )
        term, estimate, error = self._wald
        sets = self.confidence_sets
        edges = [x for x in (*sets["low"], *sets["high"]) if np.isfinite(x)]
        # K's spurious interval can be far away, and would leave the rest too small to see.
        near = [x for x in edges if abs(x - estimate) < 20 * error]
        low, high = min([estimate - 3 * error, *near]), max([estimate + 3 * error, *near])
        low, high = low - (high - low) / 8, high + (high - low) / 8
        values = np.union1d(np.linspace(low, high, 600), near)
        curves = pl.concat(
            pl.DataFrame({"series": title_of(name), "value": values, "p_value": p_values})
            for name, p_values in self._p_values(values).items()
        )
        bars = [
            (title_of(name), max(start, low), min(end, high), -0.04 * (i + 1))
            for i, (name, found) in enumerate(self._sets.items())
            for start, end in found
            if start < high and end > low
        ]
        schema = {"series": pl.String, **dict.fromkeys(["low", "high", "height"], pl.Float64)}
        return plots.p_values(curves, pl.DataFrame(bars, schema, orient="row"), term, self._level)

    @property
    def confidence_sets(self) -> pl.DataFrame:
        """`test, low, high`: a row for each interval, possibly infinite, and none if empty."""
        rows = [(name, *interval) for name, found in self._sets.items() for interval in found]
        schema = {"test": pl.String, "low": pl.Float64, "high": pl.Float64}
        return pl.DataFrame(rows, schema, orient="row")
