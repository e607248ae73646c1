"""A fit's estimated effects, as it keeps them and looks them up for other rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from ivframe.arrays import Floats
from ivframe.engine.effects.absorbed import Absorbed
from ivframe.engine.expressions.to_sql import literal
from ivframe.errors import NotApplicableError

_MOST_LEVELS_IN_SQL = 2_000
_BETWEEN_KEYS = "\0^"


@dataclass(frozen=True)
class EstimatedEffect:
    """A value for each row of `levels`, which has the user's columns and is sorted.

    Two levels can be added only where they have the same number in some row of `components`. The
    largest effect has a row there for each other effect, in order, and each of those has one.
    """

    levels: pl.DataFrame
    values: Floats
    components: Floats
    is_largest: bool

    @property
    def label(self) -> str:
        return "^".join(self.levels.columns)


def estimated(
    absorbed: Absorbed, names: Sequence[Sequence[str]], combination: Floats, constant: float
) -> list[EstimatedEffect]:
    """Those of a combination of the centred columns, plus a constant.

    In each connected component, the first level of every effect but the largest is zero.
    """
    effects = absorbed.effects
    values = [effect.values @ combination[1:] for effect in effects]
    largest = next(n for n, effect in enumerate(effects) if effect.components is None)
    values[largest] += constant
    frames = [
        e.levels.rename(dict(zip(e.levels.columns, n, strict=True)))
        for e, n in zip(effects, names, strict=True)
    ]
    orders = [
        e.levels.select(pl.arg_sort_by(e.levels.columns)).to_series().to_numpy() for e in effects
    ]
    components: list[list[Floats]] = [[] for _ in effects]
    for number, (effect, order) in enumerate(zip(effects, orders, strict=True)):
        if effect.components is not None:
            theirs, own = effect.components
            bases = values[number][order[np.unique(own[order], return_index=True)[1]]]
            values[number] -= bases[own]
            values[largest] += bases[theirs]
            if len(bases) > 1:
                components[number].append(own[order] + 0.0)
                components[largest].append(theirs[orders[largest]] + 0.0)
    return [
        EstimatedEffect(frame[order], own[order], np.reshape(linked, (-1, len(own))), n == largest)
        for n, (frame, order, own, linked) in enumerate(
            zip(frames, orders, values, components, strict=True)
        )
    ]


def links_suffice(effects: Sequence[EstimatedEffect], rank: int) -> bool:
    """Whether `components` accounts for every redundant level, as it does with two effects."""
    others = (effect for effect in effects if not effect.is_largest)
    redundant = sum(len(np.unique(effect.components)) or 1 for effect in others)
    return sum(len(effect.values) for effect in effects) - redundant <= rank


def total_in_polars(
    effects: Sequence[EstimatedEffect], column: Callable[[str], pl.Expr]
) -> pl.Expr:
    """Null at an unseen level, and where no chain of rows links a row's levels."""

    def looked_up(effect: EstimatedEffect, values: Floats) -> pl.Expr:
        def key(columns: Sequence[pl.Expr]) -> pl.Expr:
            parts = list(map(_comparable, columns, effect.levels.dtypes))
            return parts[0] if len(parts) == 1 else pl.concat_str(parts, separator=_BETWEEN_KEYS)

        known = effect.levels.select(key([pl.nth(i) for i in range(effect.levels.width)]))
        asked = key(list(map(column, effect.levels.columns)))
        return asked.replace_strict(known.to_series(), pl.Series(values), default=None)

    total = pl.sum_horizontal((looked_up(e, e.values) for e in effects), ignore_nulls=False)
    for ours, theirs in _links(effects):
        total = pl.when(looked_up(*ours) == looked_up(*theirs)).then(total)
    return total


def total_in_sql(effects: Sequence[EstimatedEffect], column: Callable[[str], str]) -> str:
    if sum(effect.levels.height for effect in effects) > _MOST_LEVELS_IN_SQL:
        raise NotApplicableError(
            f"More than {_MOST_LEVELS_IN_SQL:,} absorbed levels are too many for one SQL "
            "expression. Use expr(), or join fixed_effects() to the table."
        )

    def looked_up(effect: EstimatedEffect, values: Floats) -> str:
        # A fit has booleans as bytes, and Spark will not compare one with a number.
        keys = [
            f"CAST({column(name)} AS DOUBLE)" if dtype == pl.Int8 else column(name)
            for name, dtype in effect.levels.schema.items()
        ]
        cases = []
        exact = pl.selectors.datetime("ns").dt.to_string()  # which Python's times cannot hold
        levels = effect.levels.with_columns(exact).iter_rows()
        for level, value in zip(levels, values.tolist(), strict=True):
            tests = (f"{key} = {_in_sql(x)}" for key, x in zip(keys, level, strict=True))
            cases.append(f"WHEN {' AND '.join(tests)} THEN {literal(value)}")
        return f"CASE {' '.join(cases)} END"

    total = " + ".join(looked_up(effect, effect.values) for effect in effects)
    linked = [f"{looked_up(*ours)} = {looked_up(*theirs)}" for ours, theirs in _links(effects)]
    return f"CASE WHEN {' AND '.join(linked)} THEN {total} END" if linked else f"({total})"


_Numbered = tuple[EstimatedEffect, Floats]


def _links(effects: Sequence[EstimatedEffect]) -> list[tuple[_Numbered, _Numbered]]:
    largest = [(e, row) for e in effects if e.is_largest for row in e.components]
    others = [(e, row) for e in effects if not e.is_largest for row in e.components]
    return list(zip(largest, others, strict=True))


def _comparable(column: pl.Expr, fitted: pl.DataType) -> pl.Expr:
    """The same for equal values, whatever type of that sort new rows have them in."""
    if fitted.is_integer() or isinstance(fitted, pl.Decimal):
        whole = column.cast(pl.Int128, strict=False)
        return pl.when(whole.cast(pl.Float64) == column.cast(pl.Float64)).then(whole)
    if fitted.is_float():
        return column.cast(pl.Float64).replace(-0.0, 0.0)
    if fitted in (pl.Date, pl.Datetime):
        return column.dt.epoch("ns" if getattr(fitted, "time_unit", None) == "ns" else "us")
    return column.bin.encode("hex") if fitted == pl.Binary else column.cast(pl.String)


def _in_sql(level: object) -> str:
    if isinstance(level, str | int | float):
        return literal(level)
    if isinstance(level, bytes):
        return f"unhex('{level.hex()}')"
    import duckdb

    return str(duckdb.ConstantExpression(level))
