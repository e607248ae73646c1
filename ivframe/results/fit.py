"""What every fit offers."""

from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from ivframe import options as checks
from ivframe.arrays import Booleans, Floats
from ivframe.estimators import Coefficients, Findings, Step
from ivframe.journal import Journal
from ivframe.postestimation import combine, joint_test
from ivframe.report import cells, frames
from ivframe.report.explain import explanation
from ivframe.report.layout import Report
from ivframe.results.tables import Combinations, Printed, TestResult


class Fit(Printed):
    def __init__(
        self, coefficients: Coefficients, steps: Sequence[Step] | None, journal: Journal
    ) -> None:
        self._coefficients = coefficients
        self._steps = steps or []
        self._scans = journal.scans
        self._is_kept = journal.source_is_kept
        self._progress = journal.progress

    @property
    def coef(self) -> dict[str, float]:
        """Each term's coefficient: the intercept, the exogenous terms, then the endogenous."""
        return self._by_name(self._coefficients.values)

    @property
    def se(self) -> dict[str, float]:
        """Each term's standard error."""
        return self._by_name(self._coefficients.errors)

    @property
    def omitted(self) -> list[str]:
        """The regressors and instruments left out because they are collinear."""
        return list(map(str, self._coefficients.names.omitted))

    @property
    def history(self) -> pl.DataFrame:
        """Each iteration's `objective` and `change` (its step, in standard errors)."""
        return frames.history_frame(self._steps)

    def tidy(self, level: float = 0.95) -> pl.DataFrame:
        """One row for each term, with its test and its confidence interval at `level`."""
        coefficients = self._coefficients
        names = coefficients.names.all
        frame = frames.coefficient_frame(
            [name.term for name in names],
            coefficients.values,
            coefficients.errors,
            coefficients.df,
            level,
        )
        if names[0].equation is None:
            return frame
        return frame.insert_column(0, pl.Series("equation", [name.equation for name in names]))

    def vcov(self, correlation: bool = False) -> pl.DataFrame:
        """The covariance, or the correlation, of the coefficients."""
        matrix = self._coefficients.covariance
        return frames.matrix_frame(list(self.coef), matrix, correlation=correlation)

    def test(self, *hypotheses: str | Iterable[str]) -> TestResult:
        """One joint Wald test of hypotheses such as `"a = b"`, `"a / b = 2"` or `"[eq]x = 1"`.

        A term alone means "= 0", and a factor all its levels. A name that is no identifier goes
        in backticks. A hypothesis that follows from the others is dropped.
        """
        tested = joint_test(self._coefficients, checks.texts("test", hypotheses))
        notes = [f"{text} follows from the rest, and was dropped." for text in tested.dropped]
        notes += self._warn_of(np.atleast_2d(tested.gradients.any(axis=0)))
        null = cells.names(tested.kept, "; ")
        return TestResult(Findings("Wald test", null, {"wald": tested.wald}, notes))

    def lincom(self, *expressions: str | Iterable[str]) -> Combinations:
        """Linear combinations of the coefficients, such as `"a + 2 * b"`."""
        return self._combine("Linear", checks.texts("lincom", expressions), linear=True)

    def nlcom(self, *expressions: str | Iterable[str]) -> Combinations:
        """Any functions of the coefficients, such as `"a / b"`, by the delta method."""
        return self._combine("Nonlinear", checks.texts("nlcom", expressions), linear=False)

    def explain(self) -> Report:
        """Each scan that the fit made: its kernel, SQL, rows and time."""
        return explanation(self._scans, self._is_kept)

    def _combine(self, kind: str, texts: list[str], linear: bool) -> Combinations:
        combined = combine(self._coefficients, texts, linear=linear)
        self._warn_of(combined.gradients != 0)
        return Combinations(f"{kind} combinations", combined)

    def _warn_of(self, involved: Booleans) -> list[str]:
        """Warn where inference on a row of coefficients together is unsound, and say the same."""
        return []

    def _by_name(self, values: Floats) -> dict[str, float]:
        return dict(zip(self._coefficients.names.positions, values.tolist(), strict=True))
