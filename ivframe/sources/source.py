"""What every source offers, and the source behind polars frames and files."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Self

import polars as pl

from ivframe.errors import DataError
from ivframe.sources.column_types import ColumnType, Kind
from ivframe.sources.column_uses import ColumnUses
from ivframe.sources.reading import reading
from ivframe.sources.row_order import unordered_step_in_polars
from ivframe.sources.tables import PolarsTable, Table
from ivframe.sources.workspace import Workspace


class Computed(NamedTuple):
    """A column that a polars expression made from the `inputs`.

    The `recipe` is there if it would mean the same on other rows, as a mean or a shift would not.
    """

    label: str
    inputs: list[str]
    recipe: pl.Expr | None


class Source:
    """The user's data, with its own column names."""

    columns: Sequence[str]
    computed: Mapping[str, Computed] = {}

    def read_for(self, uses: ColumnUses) -> Self:
        """The source with its columns typed for these uses. Only a file of text has a choice."""
        return self

    def reopened(self) -> "Source":
        """The source as it is now, for a scan long after the fit."""
        return self

    def collected(self) -> "Source":
        """The source in this process. It is for a small table of sums, and never for rows."""
        return self

    def unordered_step(self) -> str | None:
        """What may give the rows in another order on each scan, such as "a join"."""
        return None

    def position(self, name: str) -> int:
        if self.columns.count(name) > 1:
            raise DataError(f"The data has more than one column named {name!r}. Rename one.")
        return self.columns.index(name)


class RowSource(Source, ABC):
    """A source that has rows, wherever they lie."""

    @abstractmethod
    def select(
        self, aliases: Mapping[str, str], workspace: Workspace
    ) -> tuple[Table, dict[str, ColumnType]]:
        """A table of only these columns, each under its alias, and their types by name.

        Floats come as doubles, Booleans as integers, and Enums and Categoricals as text.
        """


class LocalSource(RowSource):
    """A source whose rows this process can read with polars."""

    @abstractmethod
    def as_polars(self) -> "PolarsSource":
        """The same data as a source that polars expressions can be added to."""


class PolarsSource(LocalSource):
    """A polars frame, or whatever one streams.

    `on_select` lets whatever feeds the frame close along with the workspace.

    `strays` has the `ColumnType.stray` of the columns that have one, and `origin` is the source
    that the frame streams, if it is another.
    """

    def __init__(
        self,
        frame: pl.LazyFrame | pl.DataFrame,
        on_select: Callable[[Workspace], None] | None = None,
        strays: Mapping[str, str] | None = None,
        *,
        in_memory: bool = False,
        origin: Source | None = None,
    ) -> None:
        self._origin = origin
        self._in_memory = in_memory
        self._frame = frame.lazy()
        self._whole = frame if isinstance(frame, pl.DataFrame) else None
        self._on_select = on_select
        self._strays = strays or {}
        with reading():
            self._schema = frame.collect_schema()
        self.columns = self._schema.names()

    def select(
        self, aliases: Mapping[str, str], workspace: Workspace
    ) -> tuple[PolarsTable, dict[str, ColumnType]]:
        if self._on_select:
            self._on_select(workspace)
        types = {
            name: replace(_column_type(self._schema[name]), stray=self._strays.get(name))
            for name in aliases
        }
        # By position, since pl.col reads some names as patterns.
        # In the source's own order, a selection adds no step to the plan.
        positions = sorted(map(self.position, aliases))
        names = [self.columns[position] for position in positions]
        used = (
            self._frame.select(map(pl.nth, positions))
            if self._whole is None
            else pl.DataFrame(list(map(self._whole.to_series, positions)))
        )
        columns = {
            aliases[name]: _normalised(position, self._schema[name], types[name])
            for position, name in enumerate(names)
        }
        table = PolarsTable(used, workspace, in_order=self._in_memory)
        return table.computing(columns), types

    def as_polars(self) -> "PolarsSource":
        return self

    def unordered_step(self) -> str | None:
        if self._origin:
            return self._origin.unordered_step()
        with reading():
            return None if self._in_memory else unordered_step_in_polars(self._frame)

    def with_expression(self, expression: pl.Expr) -> tuple["PolarsSource", dict[str, str]]:
        """This source with the expression's columns added, and their names by their labels."""
        with reading():
            labels = self._frame.select(expression).collect_schema().names()
        prefix = f"expression {len(self.columns)}: "
        extended = self._with_columns(expression.name.prefix(prefix))
        added = extended.columns[len(self.columns) :]
        inputs, recipe = expression.meta.root_names(), None
        with suppress(pl.exceptions.PolarsError):  # it cannot judge a selection of columns
            is_repeatable = len(labels) == 1 and expression.meta.is_row_separable(
                schema=self._schema
            )
            recipe = expression if is_repeatable else None
        made = {
            name: Computed(label, sorted({*inputs, *{label}.intersection(self.columns)}), recipe)
            for name, label in zip(added, labels, strict=True)
        }
        extended.computed = {**self.computed, **made}
        return extended, dict(zip(labels, added, strict=True))

    def is_boolean(self, name: str) -> bool:
        return self._schema[name] == pl.Boolean

    def _with_columns(self, expression: pl.Expr) -> "PolarsSource":
        frame = self._frame.with_columns(expression)
        return PolarsSource(
            frame, self._on_select, self._strays, in_memory=self._in_memory, origin=self._origin
        )


def _column_type(dtype: pl.DataType) -> ColumnType:
    name = str(dtype)
    if isinstance(dtype, pl.Enum):
        return ColumnType(Kind.TEXT, "Enum", order=tuple(dtype.categories))
    if isinstance(dtype, pl.Datetime):
        return ColumnType(Kind.DATETIME, "Datetime", time_zone=dtype.time_zone)
    if isinstance(dtype, pl.Decimal):
        return ColumnType(Kind.FLOAT if dtype.scale else Kind.INTEGER, name)
    if dtype.is_integer() or dtype == pl.Boolean:
        return ColumnType(Kind.INTEGER, name)
    if dtype.is_float() or dtype == pl.Null:
        return ColumnType(Kind.FLOAT, name)
    if dtype in (pl.String, pl.Categorical):
        return ColumnType(Kind.TEXT, name)
    if dtype == pl.Date:
        return ColumnType(Kind.DATE, name)
    return ColumnType(Kind.NESTED if dtype.is_nested() or dtype.is_object() else Kind.OTHER, name)


def _normalised(position: int, dtype: pl.DataType, column_type: ColumnType) -> pl.Expr | int:
    """The position itself if the column is fine as it is."""
    if dtype in (pl.Float64, pl.String):
        return position
    column = pl.nth(position)
    if column_type.kind is Kind.FLOAT:
        return column.cast(pl.Float64)
    if column_type.kind is Kind.TEXT:
        return column.cast(pl.String)
    if dtype == pl.Boolean:
        return column.cast(pl.Int8)
    if dtype in (pl.Int128, pl.UInt128):  # Arrow has no such integers
        return column.cast(pl.Decimal(38, 0))
    if dtype in (pl.Duration, pl.Time):
        return column.to_physical()
    return position
