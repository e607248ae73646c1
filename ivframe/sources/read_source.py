"""The source behind the files that polars does not scan by itself."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import Self

import polars as pl

from ivframe.errors import DataError
from ivframe.journal import Journal
from ivframe.sources.column_types import ColumnType
from ivframe.sources.column_uses import ColumnUses, Use
from ivframe.sources.databases import Batches
from ivframe.sources.feed import Feed
from ivframe.sources.file_watch import FileWatch
from ivframe.sources.reading import reading
from ivframe.sources.source import PolarsSource
from ivframe.sources.tables import PolarsTable
from ivframe.sources.workspace import Workspace


class Reader(ABC):
    """The reader of one kind of file, as typed batches.

    A column's type in `schema` holds only once the column has been inspected.
    """

    @abstractmethod
    def schema(self) -> pl.Schema: ...

    @abstractmethod
    def inspect(self, names: Sequence[str], journal: Journal) -> None: ...

    @abstractmethod
    def batches(self, names: Sequence[str], journal: Journal) -> Batches:
        """Every row of these columns, in order."""

    def read_for(self, uses: ColumnUses) -> Self:
        """A reader of the same files, whose types suit these uses."""
        return self

    def strays(self) -> dict[str, str]:
        return {}


@dataclass(frozen=True)
class _Plan:
    """The model's uses of the columns, and the polars expressions that are `added` to them.

    `numbers` are the `inputs` of those expressions that they take for numbers or dates.
    """

    uses: ColumnUses = field(default_factory=ColumnUses)
    added: tuple[pl.Expr, ...] = ()
    inputs: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()

    @property
    def all_uses(self) -> ColumnUses:
        computed = {name: self.uses.of(name) & ~Use.TEXT | Use.NUMBER for name in self.numbers}
        return replace(self.uses, by_name={**self.uses.by_name, **computed})


class ReadSource(PolarsSource):
    """A source of files that polars does not scan by itself.

    Columns are inspected as they come into use, so that no other can cause an error.
    """

    def __init__(
        self, reader: Reader, files: Sequence[Path] = (), plan: _Plan | None = None
    ) -> None:
        self._reader, self._files, self._plan = reader, files, plan or _Plan()
        feed = Feed(reader.schema(), lambda names, work: reader.batches(names, work.journal))
        frame = reduce(pl.LazyFrame.with_columns, self._plan.added, feed.frame())
        super().__init__(frame, feed.attach, reader.strays())

    def read_for(self, uses: ColumnUses) -> "ReadSource":
        by_name = dict(uses.by_name)
        for name, computed in self.computed.items():
            if Use.KEY in uses.of(name):
                by_name |= {each: uses.of(each) | Use.KEY for each in computed.inputs}
        provisional = uses.provisional.union(self._plan.inputs if uses.provisional else ())
        later = replace(uses, by_name=by_name, provisional=provisional)
        return self._inspected((), Journal(), replace(self._plan, uses=self._plan.uses.then(later)))

    def select(
        self, aliases: Mapping[str, str], workspace: Workspace
    ) -> tuple[PolarsTable, dict[str, ColumnType]]:
        FileWatch(self._files).attach(workspace)
        source = self._inspected(aliases, workspace.journal, self._plan)
        return PolarsSource.select(source, aliases, workspace)

    def with_expression(self, expression: pl.Expr) -> tuple[PolarsSource, dict[str, str]]:
        named = expression.meta.root_names()
        is_selection = expression.meta.has_multiple_outputs() or not named
        inputs = self.columns if is_selection else named
        source = self._inspected(inputs, Journal(), self._plan)
        numbers = [name for name in inputs if source._schema.get(name, pl.String) != pl.String]
        if (strayed := [n for n in named if n in source._strays]) and source._fails(expression):
            numbers += strayed
        plan = replace(
            self._plan,
            inputs=(*self._plan.inputs, *inputs),
            numbers=(*self._plan.numbers, *(n for n in numbers if n in named or is_selection)),
        )
        source = self._inspected((), Journal(), plan)
        if (strayed := [n for n in strayed if n in source._strays]) and source._fails(expression):
            raise DataError(f"Column {strayed[0]!r} {source._strays[strayed[0]]}.")
        return PolarsSource.with_expression(source, expression)

    def _fails(self, expression: pl.Expr) -> bool:
        """It does if it takes text for numbers."""
        try:
            pl.DataFrame(schema=self._schema).clear(1).select(expression)
        except pl.exceptions.PolarsError:
            return True
        return False

    def _with_columns(self, expression: pl.Expr) -> PolarsSource:
        plan = replace(self._plan, added=(*self._plan.added, expression))
        return ReadSource(self._reader, self._files, plan)

    def _inspected(self, names: Iterable[str], journal: Journal, plan: _Plan) -> "ReadSource":
        """A new source each time, whose feed belongs to one workspace."""
        reader = self._reader.read_for(plan.all_uses)
        own = reader.schema()
        with reading():
            reader.inspect([n for n in dict.fromkeys([*names, *plan.inputs]) if n in own], journal)
        source = ReadSource(reader, self._files, plan)
        source.computed = self.computed
        return source
