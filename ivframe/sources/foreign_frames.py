"""pandas frames and Arrow tables. Only the columns in use are converted."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import polars as pl

from ivframe.errors import DataError
from ivframe.sources.column_types import ColumnType
from ivframe.sources.reading import reading
from ivframe.sources.source import LocalSource, PolarsSource
from ivframe.sources.tables import Table
from ivframe.sources.workspace import Workspace


class _ForeignSource(LocalSource):
    """Another library's table in memory, whose columns are converted as they are needed."""

    @abstractmethod
    def _convert(self, position: int) -> pl.Series: ...

    def select(
        self, aliases: Mapping[str, str], workspace: Workspace
    ) -> tuple[Table, dict[str, ColumnType]]:
        return _source_of(map(self._column, aliases)).select(aliases, workspace)

    def as_polars(self) -> PolarsSource:
        columns = []
        for name in self.columns:
            with suppress(DataError):  # a column that nothing uses must not stop the fit
                columns.append(self._column(name))
        return _source_of(columns)

    def _column(self, name: str) -> pl.Series:
        position = self.position(name)
        try:
            with reading():
                return self._convert(position).alias(name)
        except (DataError, TypeError, ValueError, OverflowError) as error:
            raise DataError(
                f"Column {name!r} does not hold values of one plain type. Convert it to numbers "
                f"or to text. {error}"
            ) from error


class PandasSource(_ForeignSource):
    """A pandas DataFrame.

    Named index levels count as columns, and a categorical keeps the order of its levels.
    """

    def __init__(self, frame: Any) -> None:
        self._frame = frame
        self._levels = [name for name in frame.index.names if name and name not in frame.columns]
        self.columns = [str(name) for name in (*frame.columns, *self._levels)]

    def _convert(self, position: int) -> pl.Series:
        width = len(self._frame.columns)
        if position < width:
            column = self._frame.iloc[:, position]
        else:
            column = self._frame.index.get_level_values(self._levels[position - width]).to_series()
        if column.dtype.name == "category":
            return _enum(column.cat.categories, pl.Series(column.cat.codes.to_numpy()))
        if column.dtype.name.startswith("period"):
            column = column.dt.to_timestamp()
        import pyarrow as pa

        return pl.Series(pa.array(column, from_pandas=True))


class ArrowSource(_ForeignSource):
    """A pyarrow table."""

    def __init__(self, table: Any) -> None:
        self._table = table
        self.columns = table.column_names

    def _convert(self, position: int) -> pl.Series:
        import pyarrow as pa

        column = pa.chunked_array(self._table.column(position))
        if not pa.types.is_dictionary(column.type):
            return pl.DataFrame(pa.table([column], names=["column"])).to_series()
        whole: Any = column.unify_dictionaries().combine_chunks()
        levels = whole.dictionary.to_pylist()
        converted = _enum(levels, pl.Series(whole.indices))
        return (
            converted if column.type.ordered else converted.cast(pl.Enum(map(str, sorted(levels))))
        )


def _enum(levels: Iterable[object], codes: pl.Series) -> pl.Series:
    """The levels that `codes` point to. A negative code is a missing value."""
    labels = [str(level) for level in levels]
    codes = codes.cast(pl.Int64)
    return pl.Series(labels, dtype=pl.Enum(labels)).gather(codes.set(codes < 0, None))


def _source_of(columns: Iterable[pl.Series]) -> PolarsSource:
    return PolarsSource(pl.DataFrame(list(columns)), in_memory=True)
