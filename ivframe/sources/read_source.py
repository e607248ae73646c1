"""The source behind the files that polars does not scan by itself."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from pathlib import Path

import polars as pl

from ivframe.errors import DataError
from ivframe.journal import Journal
from ivframe.sources.column_types import ColumnType
from ivframe.sources.databases import Batches
from ivframe.sources.feed import Feed
from ivframe.sources.file_watch import FileWatch
from ivframe.sources.reading import reading
from ivframe.sources.source import PolarsSource
from ivframe.sources.tables import Table
from ivframe.sources.workspace import Workspace


class Reader(ABC):
    """A column's type in `schema` holds only once the column has been inspected."""

    @abstractmethod
    def schema(self) -> pl.Schema: ...

    @abstractmethod
    def inspect(self, names: Sequence[str], journal: Journal) -> None: ...

    @abstractmethod
    def batches(self, names: Sequence[str], journal: Journal) -> Batches:
        """Every row of these columns, in order."""

    def strays(self) -> dict[str, str]:
        return {}


class ReadSource(PolarsSource):
    """Columns are inspected as they come into use, so that no other can cause an error."""

    def __init__(
        self, reader: Reader, files: Sequence[Path] = (), added: Sequence[pl.Expr] = ()
    ) -> None:
        self._reader, self._files, self._added = reader, files, added
        feed = Feed(reader.schema(), lambda names, work: reader.batches(names, work.journal))
        frame = reduce(pl.LazyFrame.with_columns, added, feed.frame())
        super().__init__(frame, feed.attach, reader.strays())

    def select(
        self, aliases: Mapping[str, str], workspace: Workspace
    ) -> tuple[Table, dict[str, ColumnType]]:
        FileWatch(self._files).attach(workspace)
        return PolarsSource.select(self._inspected(aliases, workspace.journal), aliases, workspace)

    def with_expression(self, expression: pl.Expr) -> tuple[PolarsSource, dict[str, str]]:
        inputs = expression.meta.root_names()
        is_selection = expression.meta.has_multiple_outputs() or not inputs
        source = self._inspected(self.columns if is_selection else inputs, Journal())
        if strayed := [name for name in inputs if name in source._strays]:
            try:  # it fails if it takes the text for numbers
                pl.DataFrame(schema=source._schema).clear(1).select(expression)
            except pl.exceptions.PolarsError as error:
                raise DataError(f"Column {strayed[0]!r} {source._strays[strayed[0]]}.") from error
        return PolarsSource.with_expression(source, expression)

    def _with_columns(self, expression: pl.Expr) -> PolarsSource:
        return ReadSource(self._reader, self._files, [*self._added, expression])

    def _inspected(self, names: Iterable[str], journal: Journal) -> "ReadSource":
        """A new source each time, whose feed belongs to one workspace."""
        own = self._reader.schema()
        with reading():
            self._reader.inspect([name for name in names if name in own], journal)
        source = ReadSource(self._reader, self._files, self._added)
        source.computed = self.computed
        return source
