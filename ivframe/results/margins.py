"""The objects that `margins` and `contrast` return."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from ivframe.errors import NotApplicableError
from ivframe.estimators import Findings, Test
from ivframe.postestimation.combinations import Combined
from ivframe.report import cells, plots
from ivframe.report.frames import free_name
from ivframe.results.tables import Combinations
from ivframe.results.tests import TestResult

_MEANINGS = {
    "xb": "linear prediction",
    "pr": "probability",
    "e": "truncated mean",
    "ystar": "censored mean",
}


class MarginsResult(Combinations):
    """Margins or marginal effects. After `term`, `tidy()` has a column for each thing fixed."""

    def __init__(
        self,
        combined: Combined,
        settings: Sequence[dict[str, Any]],
        statistic: str,
        is_effect: bool,
        at_means: bool,
        notes: Sequence[str],
    ) -> None:
        kind = (
            ("Marginal effects" if at_means else "Average marginal effects")
            if is_effect
            else "Predictive margins"
        )
        self._quantity = f"{'Effect on the' if is_effect else 'Mean'} {_MEANINGS[statistic]}"
        self._terms, self._is_effect = combined.labels, is_effect
        names = dict.fromkeys(name for setting in settings for name in setting)
        self._settings = [
            pl.Series(n, [each.get(n) for each in settings], strict=False) for n in names
        ]
        labels = [_label(term, each) for term, each in zip(combined.labels, settings, strict=True)]
        title = f"{kind}{' at the means' * at_means}: {_MEANINGS[statistic]}"
        super().__init__(title, replace(combined, labels=labels), notes=notes)

    def tidy(self, level: float = 0.95) -> pl.DataFrame:
        """`term`, the values of the factors, `at` and `over`, and then the estimates."""
        numbers = super().tidy(level)
        settings = [each.alias(free_name(each.name, numbers.columns)) for each in self._settings]
        return pl.DataFrame([pl.Series("term", self._terms), *settings, *numbers.drop("term")])

    def plot(self, level: float = 0.95) -> plots.Chart:
        """Stata's `marginsplot`: along the first thing that varies, with a line for the others."""
        numbers = super().tidy(level)
        varying = [each for each in self._settings if each.n_unique() > 1]
        if not varying or any(each.has_nulls() for each in varying):
            return plots.intervals(numbers.with_columns(series=pl.lit("")), self._quantity)
        x, *others = varying
        series = []
        for i, term in enumerate(self._terms):
            fixed = [f"{each.name} = {cells.key(each[i])}" for each in others]
            series.append(", ".join([term, *fixed] if self._is_effect else fixed))
        return plots.profile(
            numbers.with_columns(x=x, series=pl.Series(series)), x.name, self._quantity
        )


class Contrasts(Combinations):
    """Contrasts among a factor's levels."""

    def __init__(self, factor: str, combined: Combined, joint: Test | None) -> None:
        footer = [("Joint test", cells.result(joint))] if joint else []
        super().__init__(f"Contrasts of {factor}", combined, footer=footer)
        self._factor, self._joint = factor, joint

    @property
    def joint(self) -> TestResult:
        """The Wald test that every contrast is zero."""
        if self._joint is None:
            raise NotApplicableError(
                "These contrasts cannot be tested together: they are not estimable, or their "
                "covariance is singular, as with more of them than clusters."
            )
        null = f"the levels of {self._factor} do not differ"
        return TestResult(Findings("Joint test of contrasts", null, {"wald": self._joint}))


def _label(term: str, setting: dict[str, Any]) -> str:
    rest = [
        f"{name} = {cells.key(value)}"
        for name, value in setting.items()
        if f"{name}[{value}]" not in term
    ]
    return ", ".join(rest if term == "margin" and rest else [term, *rest])
