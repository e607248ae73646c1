"""The object that `first_stage` returns."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Generic, TypeVar

import polars as pl

from ivframe.diagnostics.first_stage import Strength
from ivframe.report import first_stage as tables
from ivframe.report.printout import Report, report
from ivframe.results.printed import Printed

# A linear fit, whose own module needs this one.
_Fit = TypeVar("_Fit")


class FirstStage(Printed, Generic[_Fit]):
    """How well the excluded instruments explain the endogenous regressors."""

    def __init__(
        self, strength: Strength, covariance: str, regress: Callable[[], Mapping[str, _Fit]]
    ) -> None:
        self._strength, self._covariance, self._regress = strength, covariance, regress

    def tidy(self) -> pl.DataFrame:
        """One row for each endogenous regressor: its R-squareds and F statistics."""
        return tables.stages_frame(self._strength)

    def glance(self) -> pl.DataFrame:
        """One row: `min_eigenvalue, kp_lm, kp_lm_p_value, kp_f, effective_f`."""
        return tables.overall_frame(self._strength)

    @property
    def critical_values(self) -> pl.DataFrame:
        """Stock and Yogo's, for `min_eigenvalue` at the 5% level. Empty outside their tables."""
        return tables.critical_frame(self._strength)

    @cached_property
    def fits(self) -> dict[str, _Fit]:
        """The first-stage regressions by name. Unless unadjusted, each takes a scan at first."""
        return dict(self._regress())

    def summary(self) -> Report:
        """The printed table."""
        return report(tables.first_stage_page(self._strength, self._covariance), self.tidy())
