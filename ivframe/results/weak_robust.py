"""The object that `weak_robust` returns."""

import numpy as np
import polars as pl

from ivframe.diagnostics.weak_robust import Inverted
from ivframe.errors import NotApplicableError
from ivframe.report import plots
from ivframe.report.tests import sets_in_words, title_of
from ivframe.results.tests import TestResult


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
