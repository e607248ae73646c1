"""Predictions, which every fit makes."""

from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl

from ivframe import arguments as checks
from ivframe.engine.effects.estimated import links_suffice
from ivframe.engine.expressions.to_sql import identifier
from ivframe.engine.moments.source import source_of
from ivframe.errors import ArgumentError, listing, require_choice
from ivframe.formula import Expression
from ivframe.journal import Journal
from ivframe.postestimation.nonlinear import NonlinearPrediction
from ivframe.report import frames
from ivframe.results.fit import Fit
from ivframe.sources import Source, to_spark
from ivframe.sources.forks import watched

Bound = float | str | None


class Predicting(Fit):
    """The methods of a fit that predict for each row."""

    def predict(
        self,
        data: object = None,
        statistic: str | None = None,
        lower: Bound = None,
        upper: Bound = None,
        equation: str | None = None,
    ) -> pl.Series | pl.DataFrame:
        """A Series in row order, null where an input is missing or a level unseen.

        It warns if the source has no defined order, as after a lazy `group_by` or join. Use `expr`.

        Args:
            data: any source with the columns that the statistic uses. By default, the fit's own.
            statistic: `"xb"` (the default), `"residuals"`, `"stdp"`, `"stdf"`, `"pr"`, `"e"`,
                `"ystar"`, `"sample"`, or `"scores"`, which is a DataFrame. After a probit: `"pr"`
                (the default), `"xb"`, `"sigma"`, `"loglik"`, `"first_stage_residuals"`, `"stdp"`,
                `"sample"` or `"scores"`.
            lower, upper: the interval of `pr`, `e` and `ystar`, as numbers or columns.
            equation: one of a system's. By default the first, or in a long table each row's own.
        """
        if isinstance(data, str) and data.isidentifier() and not (statistic or Path(data).exists()):
            raise ArgumentError(f"predict takes the data first. Give statistic={data!r}.")
        if statistic in ("stdp", "stdf"):
            wanted = self._predictor.asked(statistic, lower, upper, averaged=False)
            return self._errors(data, wanted.statistic, equation)
        outputs = self._outputs(statistic, lower, upper, equation)
        if data is not None:
            self._warn_of_new_cells(statistic)
        journal = self._journal()
        found = self._evaluator.read(self._source(data), list(outputs.values()), journal)
        found.columns = list(outputs)
        if statistic == "scores":
            return found
        return found.to_series() == 1 if statistic == "sample" else found.to_series()

    def expr(
        self,
        statistic: str | None = None,
        lower: Bound = None,
        upper: Bound = None,
        equation: str | None = None,
    ) -> pl.Expr:
        """What `predict` gives, as a polars expression. It streams unless the model has lags."""
        outputs = self._outputs(statistic, lower, upper, equation)
        self._warn_of_new_cells(statistic)
        parts = self._evaluator.as_polars(list(outputs.values()))
        named = [part.alias(name) for name, part in zip(outputs, parts, strict=True)]
        if statistic == "scores":
            return pl.struct(named).alias("scores")
        return named[0] == 1 if statistic == "sample" else named[0]

    def to_sql(
        self,
        statistic: str | None = None,
        lower: Bound = None,
        upper: Bound = None,
        equation: str | None = None,
        *,
        dialect: Literal["duckdb", "spark"] = "duckdb",
    ) -> str:
        """What `predict` gives, as an expression of SQL to put in a SELECT."""
        require_choice("dialect", dialect, ("duckdb", "spark"))
        outputs = self._outputs(statistic, lower, upper, equation)
        self._warn_of_new_cells(statistic)
        parts = self._evaluator.as_sql(list(outputs.values()))
        if statistic == "scores":
            fields = (f"{identifier(n)} := {sql}" for n, sql in zip(outputs, parts, strict=True))
            sql = f"struct_pack({', '.join(fields)})"
        else:
            sql = f"({parts[0]} = 1)" if statistic == "sample" else parts[0]
        return to_spark(sql) if dialect == "spark" else sql

    def predictnl(
        self, expression: str, data: object = None, *, level: float = 0.95
    ) -> pl.DataFrame:
        """Any function of each row and the coefficients, with delta-method standard errors.

        In `expression` a bare name is a column, `_b[x]` or `[eq]x` a coefficient, and `xb` or
        `xb(eq)` the linear prediction. The result has the numeric columns of `tidy()`.
        """
        (text,) = checks.texts("predictnl", [[expression]])
        frames.check_level(level)
        function = NonlinearPrediction(text, self._predictor, self._chosen)

        def inferred(inputs: pl.DataFrame) -> pl.DataFrame:
            estimates, errors = function.at(inputs.to_numpy())
            return frames.inference_frame(estimates, errors, self._coefficients.df, level)

        return self._evaluator.read(self._source(data), function.inputs, self._journal(), inferred)

    def _errors(self, data: object, statistic: str, equation: object) -> pl.Series:
        """By a matrix product, since an expression would grow with the square of the terms."""
        predictor, chosen = self._predictor, self._chosen(equation)
        added = [predictor.added_variance(statistic, each) for each in chosen]
        function = NonlinearPrediction("xb", predictor, lambda _: chosen)

        def errors(inputs: pl.DataFrame) -> pl.DataFrame:
            values = inputs.to_numpy()
            own = np.select(function.applying(values), added, np.nan)
            found = np.sqrt(function.at(values)[1] ** 2 + own)
            return pl.DataFrame({statistic: found}, nan_to_null=True)

        journal = self._journal()
        return self._evaluator.read(
            self._source(data), function.inputs, journal, errors
        ).to_series()

    def _outputs(
        self, statistic: object, lower: object, upper: object, equation: object
    ) -> dict[str, Expression]:
        wanted = self._predictor.asked(statistic, lower, upper, averaged=False)
        return self._predictor.outputs(wanted, self._chosen(equation))

    def _warn_of_new_cells(self, statistic: object) -> None:
        linear, effects = self._record.linear, self._record.setting.effects
        absorption = linear and linear.statistics.absorption
        if absorption and statistic != "sample" and not links_suffice(effects, absorption.rank):
            journal = Journal()
            journal.warn(
                f"The effects {listing(absorption.levels)} overlap, as firms and their industries "
                "do. Levels that the fit never saw together may get an arbitrary prediction."
            )
            journal.raise_warnings()

    def _source(self, data: object) -> Source:
        """The rows to predict for, with a warning if the result may not line up with them."""
        if data is not None:
            source = source_of(data)
        else:
            source = self._require_live("Without data=, this").source
        if step := watched(source.unordered_step)():
            journal = Journal()
            journal.warn(
                f"With {step}, the source gives its rows in no defined order, so these values may "
                "not line up with them. Put expr() in the query, as in "
                "rows.with_columns(fit.expr()), or to_sql() for DuckDB, or end the query with a "
                "sort by a unique key."
            )
            journal.raise_warnings()
        return source
