"""What every fit offers."""

import os
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import polars as pl

from ivframe import arguments as checks
from ivframe.arrays import Booleans, Floats
from ivframe.engine.predict.evaluator import Evaluator
from ivframe.errors import DataError, NotApplicableError, require_choice
from ivframe.estimators import Coefficients, Findings, Statistics
from ivframe.journal import Journal
from ivframe.postestimation.hypotheses import combine, joint_test
from ivframe.postestimation.predictions import Predictor
from ivframe.postestimation.specification import Specification
from ivframe.report import cells, frames, plots
from ivframe.report.explain import explanation
from ivframe.report.printout import Report
from ivframe.results.absent import refuse_if_of_another_fit
from ivframe.results.live import Live
from ivframe.results.maketables import Tabulated
from ivframe.results.printed import Printed
from ivframe.results.tables import Combinations
from ivframe.results.tests import Diagnostics, TestResult
from ivframe.saving import EstimatorCall, Record, write_record

_Result = TypeVar("_Result")


class Fit(Printed, Tabulated):
    """A fitted model of any kind. One that was loaded without its source has no `live` part."""

    def __init__(self, record: Record, live: Live | None, /) -> None:
        self._record, self._live = record, live
        self._coefficients = record.coefficients

    @abstractmethod
    def diagnostics(self) -> Diagnostics: ...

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
        return frames.history_frame(self._statistics[0].steps or [])

    def tidy(self, level: float = 0.95) -> pl.DataFrame:
        """One row for each term, with its test and its confidence interval at `level`."""
        coefficients = self._coefficients
        names = coefficients.names.all
        frame = frames.inference_frame(
            coefficients.values, coefficients.errors, coefficients.df, level
        )
        frame.insert_column(0, pl.Series("term", [name.term for name in names], pl.String))
        if self._record.linear:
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
        self._require_coefficients("test()")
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
        """Each scan that the fit, and the work after it, made: its kernel, SQL, rows and time."""
        later = self._live.journal.later_scans if self._live else []
        return explanation(self._record.scans, later, self._record.is_kept)

    def plot(self, level: float = 0.95) -> plots.Chart:
        """The slopes with their confidence intervals, as an Altair chart.

        After a probit they are those of the outcome and variance equations.
        """
        return plots.coefficients(self.tidy(level).filter(self._is_main), level)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, with no rows, for `iv.load`."""
        write_record(self._record, path)

    if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

        def __getattr__(self, name: str) -> object:
            refuse_if_of_another_fit(name)
            return object.__getattribute__(self, name)

    @property
    def _is_main(self) -> pl.Expr:
        """Picks the rows of `tidy()` that plots and comparisons show."""
        return pl.lit(True)

    @property
    def _statistics(self) -> list[Statistics]:
        linear, system = self._record.linear, self._record.system
        return [linear.statistics] if linear else list(system.equations.values()) if system else []

    @property
    def _remarks(self) -> Sequence[str]:
        """All that is printed under the table, doubts or not."""
        return self._record.heading.notes

    def _journal(self) -> Journal:
        """A journal for work after the fit."""
        return self._live.journal.later() if self._live else Journal(None)

    @property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self._record.setting, self._live.recipes if self._live else {})

    @property
    def _predictor(self) -> Predictor:
        record = self._record
        sigma = record.system.sigma if record.system and record.has_whole_rows else None
        return Predictor(self._coefficients, record.equations, record.setting.panel, sigma)

    def _columns(
        self, level: float = 0.95
    ) -> list[tuple[str | None, pl.DataFrame, dict[str, object]]]:
        """Those of a comparison: each one's equation, `tidy()` with `is_main`, and `glance()`."""
        tidy, rows = self.tidy(level).with_columns(is_main=self._is_main), self.glance().to_dicts()
        if "equation" not in tidy.columns:
            return [(None, tidy, rows[0])]
        return [(name := row.pop("equation"), tidy.filter(equation=name), row) for row in rows]

    def _remember(self, call: EstimatorCall) -> None:
        self._record = replace(self._record, call=call)

    def _repeats(self, earlier: Coefficients) -> bool:
        """Whether an earlier fit had these estimates, and so is taken to be of the same data."""
        return earlier.is_repeated_by(self._coefficients)

    def _error_covariance(self) -> Floats:
        system = self._record.system
        return system.sigma if system else np.array([[self._statistics[0].rmse ** 2]])

    def _require_live(self, subject: str) -> Live:
        if self._live is None:
            raise DataError(
                f"{subject} needs the data, and this fit was loaded without it. Give iv.load the "
                "source=."
            )
        return self._live

    def _again(self, work: Callable[[], _Result]) -> _Result:
        """Do `work`, which may scan the source again."""
        journal = self._journal()
        result = self._require_live("This").samples[0].again(journal, work)
        journal.raise_warnings()
        return result

    def _require_coefficients(self, subject: str) -> None:
        if not len(self._coefficients.values):
            raise NotApplicableError(
                f"{subject} needs a coefficient, and this fit has absorbed effects alone. "
                "fixed_effects() has their values. For their errors, enter them as factors, C(...)."
            )

    def _require_no_survey(self, test: str) -> None:
        if self._coefficients.is_survey:
            raise NotApplicableError(
                f"As in Stata, {test} is not defined under iv.Survey. Use test(), or refit with "
                "cluster= on the PSUs."
            )

    def _chosen(self, equation: object) -> Sequence[Specification]:
        """One equation, or by default the first; but all of a long table's."""
        equations = self._record.equations
        if equation is None:
            return equations[:1] if equations[0].unit is None else equations
        require_choice("equation", str(equation), [each.name for each in equations])
        return [each for each in equations if each.name == str(equation)]

    def _combine(self, kind: str, texts: list[str], linear: bool) -> Combinations:
        self._require_coefficients(f"A {kind.lower()} combination")
        combined = combine(self._coefficients, texts, linear=linear)
        self._warn_of(combined.gradients.toarray() != 0)
        return Combinations(f"{kind} combinations", combined)

    def _warn_of(self, involved: Booleans) -> list[str]:
        """Warn where inference on a row of coefficients together is unsound, and say the same."""
        return []

    def _by_name(self, values: Floats) -> dict[str, float]:
        return dict(zip(self._coefficients.names.positions, values.tolist(), strict=True))
