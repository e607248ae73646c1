"""Results that are a table of tests."""

from collections.abc import Mapping, Sequence

import polars as pl

from ivframe.estimators import Findings
from ivframe.journal import warn_the_user
from ivframe.report import frames
from ivframe.report.printout import Report, report
from ivframe.report.tests import findings_page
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
