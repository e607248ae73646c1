"""The object that `structural_break` returns."""

from typing import Any

import polars as pl

from ivframe.diagnostics.unknown_break import Path
from ivframe.errors import NotApplicableError
from ivframe.estimators import Findings
from ivframe.report import cells, plots
from ivframe.results.tests import TestResult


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
