"""The object that a linear estimator returns."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from ivframe.arrays import Floats
from ivframe.estimators import Estimate
from ivframe.journal import Scan
from ivframe.report import frames
from ivframe.report.explain import explanation
from ivframe.report.layout import Report
from ivframe.report.summary import Heading, linear_summary


class LinearFit:
    """A fitted linear model, as `ols`, `tsls`, `liml`, `gmm` and `cue` return it.

    Print it for the table. It holds none of the data's rows.
    """

    def __init__(
        self, estimate: Estimate, heading: Heading, scans: Sequence[Scan], is_kept: bool
    ) -> None:
        self._estimate = estimate
        self._heading = heading
        self._scans = scans
        self._is_kept = is_kept

    @property
    def coef(self) -> dict[str, float]:
        """Each term's coefficient: the intercept, the exogenous terms, then the endogenous."""
        return dict(self._estimate.coefficients)

    @property
    def se(self) -> dict[str, float]:
        """Each term's standard error."""
        return dict(zip(self.coef, self._standard_errors().tolist(), strict=True))

    @property
    def omitted(self) -> list[str]:
        """The regressors and instruments left out because they are collinear."""
        return list(self._estimate.omitted)

    @property
    def history(self) -> pl.DataFrame:
        """Each iteration's `objective` (J) and `change` (its step, in standard errors)."""
        return frames.history_frame(self._estimate.steps or [])

    def tidy(self, level: float = 0.95) -> pl.DataFrame:
        """One row for each term, with its test and its confidence interval at `level`."""
        estimate = self._estimate
        values = np.array(list(estimate.coefficients.values()))
        df = estimate.df_resid if estimate.small else None
        return frames.coefficient_frame(list(self.coef), values, self._standard_errors(), df, level)

    def glance(self) -> pl.DataFrame:
        """One row of statistics about the whole fit. Those that do not apply are null."""
        return frames.glance_frame(self._estimate)

    def vcov(self, correlation: bool = False) -> pl.DataFrame:
        """The covariance, or the correlation, of the coefficients."""
        matrix = self._estimate.covariance
        if correlation:
            errors = self._standard_errors()
            errors = np.where(errors > 0, errors, np.nan)
            matrix = matrix / errors / errors[:, None]
        return frames.matrix_frame(list(self.coef), matrix)

    def moment_cov(self) -> pl.DataFrame:
        """S, the covariance of instrument times residual. After GMM, the S that weighted it."""
        return frames.matrix_frame(self._estimate.instruments, self._estimate.moment_covariance)

    def summary(self, level: float = 0.95) -> Report:
        """The printed table, as text that also shows as HTML in a notebook."""
        return linear_summary(self._heading, self._estimate, self.tidy(level), level)

    def explain(self) -> Report:
        """Each scan that the fit made: its kernel, SQL, rows and time."""
        return explanation(self._scans, self._is_kept)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _standard_errors(self) -> Floats:
        return np.sqrt(np.diag(self._estimate.covariance))
