"""A lowered expression as a polars expression."""

import operator
from collections.abc import Callable
from typing import cast

import numpy as np
import polars as pl
from scipy.special import log_ndtr, ndtr

from ivframe.formula import Column, Expression, Number, Text

_TIME_FORMAT = "%Y-%m-%d %H:%M:%S%.f"


def _log10(values: pl.Series) -> pl.Series:
    """polars' own gives 2.9999999999999996 for 1000, which `floor` would make 2."""
    with np.errstate(all="ignore"):
        return cast(pl.Series, np.log10(values))


_OPERATORS: dict[str, Callable[..., pl.Expr]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "%": operator.mod,
    "^": operator.pow,
    "negative": operator.neg,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "&": operator.and_,
    "|": operator.or_,
    "!": operator.inv,
    "log": pl.Expr.log,
    "log1p": pl.Expr.log1p,
    "log10": lambda x: x.map_batches(_log10, pl.Float64, is_elementwise=True),
    "asinh": pl.Expr.arcsinh,
    "floor": pl.Expr.floor,
    "exp": pl.Expr.exp,
    "sqrt": pl.Expr.sqrt,
    "abs": pl.Expr.abs,
    "sign": pl.Expr.sign,
    "at_least": lambda x, limit: x.clip(lower_bound=limit),
    "at_most": lambda x, limit: x.clip(upper_bound=limit),
    "normal_cdf": lambda x: x.map_batches(ndtr, pl.Float64, is_elementwise=True),
    "log_normal_cdf": lambda x: x.map_batches(log_ndtr, pl.Float64, is_elementwise=True),
    "coalesce": pl.coalesce,
    "total_by": lambda x, key: x.sum().over(key),
    "integer": lambda x: x.cast(pl.Int128),
    "integer_or_null": lambda x: x.cast(pl.Int128, strict=False),
    "integer_remainder": operator.mod,
    "present": pl.Expr.is_not_null,
    "finite": lambda x: x.is_finite().fill_null(False),
    "finite_or_null": lambda x: x.replace([np.inf, -np.inf], None).fill_nan(None),
    "double": lambda x: x.cast(pl.Float64),
    "nan_to_null": lambda x: x.fill_nan(None),
    "when": lambda condition, x: pl.when(condition).then(x),
    "timestamp": lambda x: x.cast(pl.Datetime("us")),
    # A polars column knows its own zone.
    "local_time": lambda x, _zone: x.dt.replace_time_zone(None).cast(pl.Datetime("us")),
    "time_to_text": lambda x: x.dt.to_string(_TIME_FORMAT),
    "text_to_time": lambda x: x.str.to_datetime(_TIME_FORMAT, time_unit="us"),
}


def to_polars(expression: Expression, column: Callable[[str], pl.Expr] = pl.col) -> pl.Expr:
    if isinstance(expression, Column):
        return column(expression.name)
    if isinstance(expression, Number):
        return pl.lit(float(expression.value), pl.Float64)
    if isinstance(expression, Text):
        return pl.lit(expression.value, pl.String)
    arguments = (to_polars(argument, column) for argument in expression.arguments)
    return _OPERATORS[expression.operator](*arguments)
