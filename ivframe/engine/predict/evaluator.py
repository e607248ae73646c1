"""Computes a fit's expressions on any rows: in polars, as SQL, or by reading a source."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import TypeVar, cast

import polars as pl

from ivframe.engine.backends.capabilities import Capability
from ivframe.engine.backends.choice import backend_type, in_polars
from ivframe.engine.effects.estimated import EstimatedEffect, total_in_polars, total_in_sql
from ivframe.engine.expressions.to_polars import to_polars
from ivframe.engine.expressions.to_sql import identifier, to_sql
from ivframe.engine.expressions.typecheck import ANY_NUMBER, TypeChecker
from ivframe.engine.predict.source_info import SourceInfo
from ivframe.engine.prepare.time_steps import TimeStep
from ivframe.engine.prepare.timeline import TICKS
from ivframe.engine.prepare.uses import date_steps, with_uses
from ivframe.engine.request import TimeValue
from ivframe.errors import DataError, NotApplicableError, column_suggestion, listing
from ivframe.formula import EFFECTS, Call, Column, Expression, columns_in, walk
from ivframe.journal import Journal
from ivframe.sources import (
    ColumnType,
    ColumnUses,
    Kind,
    LocalTable,
    RowSource,
    Source,
    Use,
    Workspace,
    reading,
)

_Part = TypeVar("_Part")
_CELLS_AT_A_TIME = 2_000_000
_ROWS_PER_LEVEL = 4


@dataclass(frozen=True)
class Evaluator:
    """An evaluator of expressions over a fit's columns. `recipes` are its polars expressions."""

    setting: SourceInfo
    recipes: Mapping[str, pl.Expr]

    def as_polars(self, expressions: Sequence[Expression]) -> list[pl.Expr]:
        def column(name: str) -> pl.Expr:
            found = self.recipes[name] if name in self.recipes else _named(self._stand_in(name))
            return found.cast(pl.String) if self._type(name).kind is Kind.TEXT else found

        return self._in_polars(expressions, column)

    def as_sql(self, expressions: Sequence[Expression]) -> list[str]:
        def column(name: str) -> str:
            if name in self.recipes:
                raise NotApplicableError(
                    f"{self._label(name)!r} is a polars expression, which has no SQL. Write it in "
                    "the formula, as in I(x^2), or use expr()."
                )
            quoted = identifier(self._stand_in(name))
            is_text = self._type(name).kind is Kind.TEXT
            return f'(CAST({quoted} AS VARCHAR) COLLATE "binary")' if is_text else quoted

        def lag(
            checker: TypeChecker, sql: Callable[[Expression], str], value: str, shift: int
        ) -> str:
            time, panel, step = self._timing()
            if step.unit == "observed":
                raise NotApplicableError(
                    "SQL cannot take lags under time_step='observed' in one expression. Number "
                    "the periods in a column and fit on that, or use expr()."
                )
            parts = {"time": sql(checker.key(time)[0]), "clock": sql(checker.wall_clock(time))}
            tick, key = (
                TICKS[step.unit].format(**parts),
                sql(checker.key(panel)[0]) if panel else "1",
            )
            edge = f"{abs(shift) * (step.count or 1)} {'PRECEDING' if shift > 0 else 'FOLLOWING'}"
            window = f"PARTITION BY {key} ORDER BY {tick} ASC RANGE BETWEEN {edge} AND {edge}"
            placed = f"{tick} IS NOT NULL AND {key} IS NOT NULL"
            return f"CASE WHEN {placed} THEN first_value({value}) OVER ({window}) END"

        names = Counter(self._label(name).lower() for name in self._needed(expressions, False))
        if alike := [name for name, count in names.items() if count > 1]:
            raise NotApplicableError(
                f"Two columns are {listing(alike)} but for their case, which SQL ignores. Rename "
                "one, or use expr()."
            )
        return self._translated(expressions, to_sql, column, lag, total_in_sql)

    def read(
        self,
        source: Source,
        expressions: Sequence[Expression],
        journal: Journal,
        then: Callable[[pl.DataFrame], pl.DataFrame] = lambda frame: frame,
        *,
        with_places: bool = False,
    ) -> pl.DataFrame:
        """A column for each expression, in row order, with `then` applied to each batch.

        `with_places` adds the `time`, its `tick` and the `panel`. Any warnings are raised.
        """
        backend_type(source).require(Capability.LOCAL_ROWS, "This")
        uses = self._uses(self._needed(expressions, with_places))
        found = with_uses(
            source, uses, lambda rows: self._read(rows, expressions, journal, then, with_places)
        )
        journal.raise_warnings()
        return found

    def _uses(self, names: Sequence[str]) -> ColumnUses:
        """The uses under which a file's columns get the types that they had in the fit."""
        by_name = {
            self._label(name): Use.TEXT if self._type(name).kind is Kind.TEXT else Use.NUMBER
            for name in names
            if name not in self.recipes
        }
        return ColumnUses(by_name, date_steps(self.setting.time, self.setting.step))

    def _read(
        self,
        source: Source,
        expressions: Sequence[Expression],
        journal: Journal,
        then: Callable[[pl.DataFrame], pl.DataFrame],
        with_places: bool,
    ) -> pl.DataFrame:
        names = self._needed(expressions, with_places)
        actual = {name: name for name in names}
        for name in names:
            if name in source.computed:
                continue
            if name in self.recipes:
                source, added = in_polars(source).with_expression(self.recipes[name])
                (actual[name],) = added.values()
                continue
            actual[name] = self._stand_in(name)
            if actual[name] not in source.columns:
                hint = column_suggestion(actual[name], source.columns)
                raise DataError(f"The data has no column {actual[name]!r}, which this needs.{hint}")
        # Some column must be read, or a constant would have no rows.
        aliases = {
            n: f"c{i}" for i, n in enumerate(dict.fromkeys(actual.values() or source.columns[:1]))
        }
        workspace = Workspace(journal)

        def work() -> pl.DataFrame:
            selected, types = cast(RowSource, source).select(aliases, workspace)
            table = cast(LocalTable, selected)
            evaluator = self._on({name: types[actual[name]] for name in names})
            fewest = 0
            if any(EFFECTS in columns_in(expression) for expression in expressions):
                # polars hashes all the levels anew for each piece, which must repay that.
                fewest = _ROWS_PER_LEVEL * sum(each.levels.height for each in self.setting.effects)
                schema = table.empty().schema
                self._check_keys({n: (types[a], schema[aliases[a]]) for n, a in actual.items()})

            def column(name: str) -> pl.Expr:
                found = pl.col(aliases[actual[name]])
                return found.cast(pl.String) if evaluator._type(name).kind is Kind.TEXT else found

            outputs = {str(i): e for i, e in enumerate(evaluator._in_polars(expressions, column))}
            outputs |= evaluator._places(column) if with_places else {}

            def scored(rows: pl.DataFrame) -> pl.DataFrame:
                with reading():
                    return then(rows.with_columns(**outputs).select(*outputs))

            with (
                journal.scan("predictions", "arrow"),
                closing(table.ordered().batches()) as batches,
            ):
                if with_places or _spans_rows(expressions):
                    return scored(pl.concat(list(batches) or [table.empty()]))
                height = max(1 + _CELLS_AT_A_TIME // len(outputs), 2 * fewest)
                pieces = (p for rows in _joined(batches, fewest) for p in rows.iter_slices(height))
                return pl.concat(list(map(scored, pieces)) or [scored(table.empty())])

        return workspace.run(work)

    def between(
        self, times: pl.Series, first: TimeValue, last: TimeValue | None = None
    ) -> pl.Series:
        """Whether each of `times`, as `read` gave them, is from `first` to `last`."""
        time = self._timing()[0]
        checker = TypeChecker({time: times.name}, {time.name: self._type(time.name)})
        ends = [(">=", first), *([] if last is None else [("<=", last)])]
        tests = (to_polars(checker.compared_with(time, *end)) == 1 for end in ends)
        return times.to_frame().select(pl.all_horizontal(tests)).to_series()

    @property
    def step(self) -> TimeStep:
        return self._timing()[2]

    def constants(self, expressions: Sequence[Expression]) -> list[float]:
        """The values of expressions that use no column. NaN where there is none."""
        columns = [each.alias(str(i)) for i, each in enumerate(self.as_polars(expressions))]
        return list(pl.select(columns).fill_null(float("nan")).row(0)) if columns else []

    def _on(self, types: Mapping[str, ColumnType]) -> "Evaluator":
        """With the types that these rows have, which must be of the same sort as the fit's."""
        for name, found in types.items():
            if found.stray and self._type(name).kind is not Kind.TEXT:
                raise DataError(f"Column {self._label(name)!r} {found.stray}.")
        for name, known in self.setting.types.items():
            found = types.get(name, known)
            sorts = [(each.kind.is_numeric, each.kind.is_temporal) for each in (found, known)]
            if sorts[0] != sorts[1] and found.name not in ("Null", '"NULL"'):
                raise DataError(
                    f"Column {self._label(name)!r} has type {found.name}, where the fit had "
                    f"{known.name}. Convert it."
                )
        own = {name: found for name, found in types.items() if not found.kind.is_numeric}
        return replace(self, setting=replace(self.setting, types=self.setting.types | own))

    def _check_keys(self, found: Mapping[str, tuple[ColumnType, pl.DataType]]) -> None:
        """Types whose values would be looked up among the effects' levels as other values."""
        for effect in self.setting.effects:
            for name, fitted in effect.levels.schema.items():
                known, (new, dtype) = self._type(name), found[name]
                zoned = {bool(getattr(each, "time_zone", None)) for each in (fitted, dtype)}
                is_other = known.kind is Kind.OTHER and not fitted == dtype == pl.Binary
                if len(zoned) > 1:
                    raise DataError(
                        f"The absorbed effect {name!r} has a time zone in only one of the fit and "
                        "these rows. Convert it."
                    )
                if is_other and new.name != known.name:
                    raise DataError(
                        f"Column {name!r} has type {new.name}, where the fit had {known.name}. "
                        "Convert it."
                    )

    def _in_polars(
        self, expressions: Sequence[Expression], column: Callable[[str], pl.Expr]
    ) -> list[pl.Expr]:
        def lag(_: TypeChecker, __: object, value: pl.Expr, shift: int) -> pl.Expr:
            places, count = self._places(column), self._timing()[2].count or 1
            unit = places["panel"].rank("dense").cast(pl.Int128) * pl.lit(2**64, pl.Int128)
            key = unit + places["tick"].cast(pl.Int128)
            known = key.drop_nulls(), value.filter(key.is_not_null())
            return (key - shift * count).replace_strict(*known, default=None)

        return self._translated(expressions, to_polars, column, lag, total_in_polars)

    def _places(self, column: Callable[[str], pl.Expr]) -> dict[str, pl.Expr]:
        time, panel, step = self._timing()
        raw = column(time.name)
        checker = TypeChecker({time: time.name}, {time.name: self._type(time.name)})
        clock = to_polars(checker.wall_clock(time), column)
        ticks = {
            "number": raw.cast(pl.Int64, strict=False),
            "observed": raw.rank("dense"),
            "month": clock.dt.year() * 12 + clock.dt.month(),
            "day": clock.dt.date(),
            "microsecond": raw.dt.epoch("us"),
        }
        tick = ticks[step.unit].cast(pl.Int64)
        return {"time": raw, "tick": tick, "panel": column(panel.name) if panel else tick * 0}

    def _translated(
        self,
        expressions: Sequence[Expression],
        translate: Callable[[Expression, Callable[[str], _Part]], _Part],
        column: Callable[[str], _Part],
        lag: Callable[[TypeChecker, Callable[[Expression], _Part], _Part, int], _Part],
        total: Callable[[Sequence[EstimatedEffect], Callable[[str], _Part]], _Part],
    ) -> list[_Part]:
        names = self._needed(expressions, with_places=False)
        columns = [*map(Column, names), *(c for e in expressions for c in columns_in(e))]
        aliases = {each: f"c{i}" for i, each in enumerate(dict.fromkeys(columns))}
        types = {name: self._type(name) for name in (*names, EFFECTS.name)}
        checker = TypeChecker(aliases, types, types_may_differ=True)
        leaves = {
            alias: total(self.setting.effects, column) if each == EFFECTS else column(each.name)
            for each, alias in aliases.items()
        }

        def translated(expression: Expression) -> _Part:
            return translate(expression, leaves.__getitem__)

        for each, alias in aliases.items():
            if each.shift:
                leaves[alias] = lag(checker, translated, leaves[alias], each.shift)
        return [translated(checker.built(expression)) for expression in expressions]

    def _needed(self, expressions: Sequence[Expression], with_places: bool) -> list[str]:
        columns = [column for expression in expressions for column in columns_in(expression)]
        if with_places or any(column.shift for column in columns):
            columns += filter(None, self._timing()[:2])
        if EFFECTS in columns:
            columns += map(Column, self.setting.absorbed)
        return list(dict.fromkeys(column.name for column in columns if column != EFFECTS))

    def _timing(self) -> tuple[Column, Column | None, TimeStep]:
        time, panel, step = self.setting.time, self.setting.panel, self.setting.step
        if time is None:
            raise DataError("Lags need time=, the column that orders the rows. Give it to the fit.")
        is_number = self._type(time).kind.is_numeric
        step = step or TimeStep("number" if is_number else "observed", 1)
        return Column(time), Column(panel) if panel else None, step

    def _type(self, name: str) -> ColumnType:
        return self.setting.types.get(name, ANY_NUMBER)

    def _stand_in(self, name: str) -> str:
        """The column to read. For a polars expression that cannot be run, it has the label."""
        label, *inputs = self.setting.computed.get(name, [name])
        if label in inputs:
            raise NotApplicableError(
                f"{label!r} came from a polars expression that cannot be repeated here, and the "
                "column of that name is not its value. Add it to the data under a new name, and "
                "fit on that."
            )
        return label

    def _label(self, name: str) -> str:
        return self.setting.computed.get(name, [name])[0]


def _joined(batches: Iterable[pl.DataFrame], fewest: int) -> Iterator[pl.DataFrame]:
    """The same rows, in frames of which all but the last have at least `fewest`."""
    held, rows = list[pl.DataFrame](), 0
    for batch in batches:
        held.append(batch)
        if (rows := rows + batch.height) >= fewest:
            yield pl.concat(held, rechunk=True)
            held, rows = [], 0
    if held:
        yield pl.concat(held, rechunk=True)


def _named(name: str) -> pl.Expr:
    """`pl.col` would read some names as patterns."""
    is_pattern = name == "*" or (name.startswith("^") and name.endswith("$"))
    return pl.col(f"^{pl.escape_regex(name)}$" if is_pattern else name)


def _spans_rows(expressions: Sequence[Expression]) -> bool:
    nodes = (node for expression in expressions for node in walk(expression))
    return any(
        (isinstance(node, Column) and node.shift)
        or (isinstance(node, Call) and node.operator == "total_by")
        for node in nodes
    )
