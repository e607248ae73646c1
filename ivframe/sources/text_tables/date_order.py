"""Tells whether the day or the month comes first from the way that the dates are spaced."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from ivframe.sources.column_uses import DateStep


def order_by_spacing(readings: Mapping[str, pl.Series], step: DateStep | None) -> str | None:
    """The one reading of a column's dates that goes by `step`, or else by whole months."""
    days = {name: read.drop_nulls().dt.date().unique().sort() for name, read in readings.items()}
    fitting = [name for name in days if step is None or _goes_by(days[name], step)]
    if len(fitting) != 1:
        fitting = [name for name in fitting if _runs_by_months(days[name])]
    return fitting[0] if len(fitting) == 1 else None


def _goes_by(days: pl.Series, step: DateStep) -> bool:
    ticks = _months(days) if step.unit == "month" else days.cast(pl.Int64)
    gaps = np.diff(ticks.to_numpy())
    return bool(len(gaps) and gaps.min() == step.length and not (gaps % step.length).any())


def _runs_by_months(days: pl.Series) -> bool:
    """Months or quarters that run on into the next year, which twelve days of January cannot."""
    gaps = np.diff(_months(days).to_numpy())
    is_new_year = np.diff(days.dt.year().to_numpy()) > 0
    if days.dt.day().n_unique() > 1 or is_new_year.all() or not is_new_year.any():
        return False
    return bool(gaps[is_new_year].min() == gaps[~is_new_year].min())


def _months(days: pl.Series) -> pl.Series:
    return days.dt.year().cast(pl.Int64) * 12 + days.dt.month()
