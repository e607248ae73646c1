"""Forecasts from fitted equations."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import polars as pl

from ivframe import arguments as checks
from ivframe.api.comparing import fits_in
from ivframe.engine import TimeValue
from ivframe.engine.predict.evaluator import Evaluator
from ivframe.errors import DataError, NotApplicableError, OptionError, counted, require_choice
from ivframe.journal import Journal
from ivframe.postestimation import forecasting
from ivframe.report.frames import check_level
from ivframe.results import Fit
from ivframe.results.forecast import Forecast, forecast_frame
from ivframe.sources import Source, open_source

_MOST_SIMULATED_VALUES = 100_000_000


def forecast(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit],
    data: object,
    start: TimeValue,
    *,
    end: TimeValue | None = None,
    identities: str | Sequence[str] = (),
    dynamic: bool = True,
    simulations: int = 0,
    uncertainty: Literal["both", "residuals", "coefficients"] = "both",
    level: float = 0.95,
    seed: int | None = None,
) -> Forecast:
    """Solve fitted equations, jointly with any identities, for each period from `start` on.

    Args:
        fits: one or several fits, made with `time=`. Their dependent variables are forecast.
        data: the history, and a row for each period to forecast with its exogenous values.
        start, end: the first and last times to forecast. By default it runs to the last row.
        identities: equations that hold exactly, such as `"y = c + i + g"`.
        dynamic: lags take earlier forecasts. If False they take the actual values.
        simulations: the number of paths to draw for standard errors and intervals at `level`.
        uncertainty: which of the normal errors and the coefficients are drawn.
        seed: makes the draws repeatable.
    """
    listed, journal = _linear_fits(fits), Journal()
    checks.check_switch("dynamic", dynamic)
    require_choice("uncertainty", uncertainty, ("both", "residuals", "coefficients"))
    check_level(level)
    if checks.check_count("simulations", simulations) == 1:
        raise OptionError("simulations= takes 0, or enough paths for an interval, such as 1000.")
    draws = forecasting.Draws(
        simulations, uncertainty, None if seed is None else checks.check_count("seed", seed)
    )
    sources = [
        forecasting.FittedEquations(fit._predictor, fit._error_covariance()) for fit in listed
    ]
    source, exact = open_source(data), checks.texts("identities=", [identities], optional=True)
    model = forecasting.ForecastModel(sources, exact, source.columns)

    evaluator = _joint_scoring(listed)
    rows, is_wanted = _rows(evaluator, source, model, start, end)
    if is_wanted.sum() * draws.paths * len(model.unknowns) > _MOST_SIMULATED_VALUES:
        raise OptionError("These paths would not fit in memory. Give fewer simulations= or rows.")
    places = forecasting.Calendar(
        rows["tick"].to_numpy(),
        rows["panel"].rank("dense").to_numpy().astype(np.int64),
        evaluator.step.count or 1,
        is_wanted.to_numpy(),
    )
    values = rows.drop("time", "tick", "panel").to_numpy()
    actual, paths = model.paths(values, places, dynamic, draws)
    if (missing := np.isnan(paths[0]).any(axis=1)).any():
        problem = (
            f"for {counted(int(missing.sum()), 'row')}, the first at "
            f"{rows['time'].filter(is_wanted).filter(missing).min()!s}: an exogenous value or a "
            "lag is missing, or a level is unseen"
        )
        if missing.all():
            raise DataError(f"No forecast can be made {problem}.")
        journal.warn(f"The forecast is null {problem}.")
    journal.raise_warnings()
    named = {"panel": evaluator.setting.panel, "time": evaluator.setting.time}
    keys = {key: name for key, name in named.items() if name}
    frame = forecast_frame(
        rows.filter(is_wanted).select(*keys), model.unknowns, actual, paths, level
    )
    return Forecast(frame, keys, dynamic, simulations, level)


def _linear_fits(fits: object) -> list[Fit]:
    given = fits.values() if isinstance(fits, Mapping) else fits
    listed = fits_in("forecast", [given] if isinstance(given, Fit) else given)
    if any(fit._record.probit for fit in listed):
        raise NotApplicableError("forecast solves linear equations. After a probit, use predict().")
    for fit in listed:
        fit._record.equations[0].require_no_effects("forecast")
    return listed


def _rows(
    evaluator: Evaluator,
    source: Source,
    model: forecasting.ForecastModel,
    start: TimeValue,
    end: TimeValue | None,
) -> tuple[pl.DataFrame, pl.Series]:
    """The model's inputs in order of panel and time, and which of the rows to forecast."""
    span = checks.times([start], "start") + checks.times(None if end is None else [end], "end")
    rows = evaluator.read(source, model.inputs, Journal(), with_places=True)
    rows, time = rows.drop_nulls(["tick", "panel"]).sort("panel", "tick"), evaluator.setting.time
    if rows.select("panel", "tick").is_duplicated().any():
        raise DataError(f"The time column {time!r} repeats a period. Remove the duplicates.")
    is_wanted = evaluator.between(rows["time"], *span)
    if not is_wanted.any():
        raise DataError(
            f"The data has no row with {time!r} from {start} on. Add a row for each period."
        )
    return rows, is_wanted


def _joint_scoring(fits: Sequence[Fit]) -> Evaluator:
    settings = [fit._record.setting for fit in fits]
    if any(fit._coefficients.is_survey for fit in fits):
        raise NotApplicableError("forecast is not defined under iv.Survey.")
    if any(setting.computed for setting in settings):
        raise NotApplicableError(
            "forecast cannot see into polars expressions. Write the terms and where= as text."
        )
    timed = [setting for setting in settings if setting.time]
    steps = {setting.step for setting in timed if setting.step}
    if len({(setting.time, setting.panel) for setting in timed}) != 1 or len(steps) > 1:
        raise DataError("forecast needs fits with the same time=, panel= and time_step=.")
    types = {name: kind for setting in settings for name, kind in setting.types.items()}
    return Evaluator(replace(timed[0], types=types, step=next(iter(steps), None)), {})
