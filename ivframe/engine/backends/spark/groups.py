"""`by=` on Spark: each group is fitted on the executor that has its rows."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar, cast

import polars as pl

from ivframe.engine.groups.partition import Partition, with_key_aliases
from ivframe.journal import Journal
from ivframe.sources import BatchSource, ColumnType, Source, Workspace
from ivframe.sources.spark import SparkSource, SparkTable

_Result = TypeVar("_Result")


class SparkGroup(SparkSource):
    """The rows of `whole` whose columns have the values in `key`, a frame of one row."""

    def __init__(self, whole: SparkSource, key: pl.DataFrame) -> None:
        self._whole, self._key, self.columns = whole, key, whole.columns

    def select(
        self, aliases: Mapping[str, str], workspace: Workspace
    ) -> tuple[SparkTable, dict[str, ColumnType]]:
        wider = with_key_aliases(aliases, self._key)
        table, types = self._whole.select(wider, workspace)
        key = self._key.rename(wider, strict=False)
        return table.joined(key, key.columns), types


class SparkPartition(Partition):
    """A partition whose groups are used on the executors."""

    def each(
        self, use: Callable[[Source], _Result], only: pl.DataFrame | None
    ) -> list[tuple[pl.DataFrame, _Result]]:
        assert only is None, "on Spark, every group is fitted in the first scan"
        table = cast(SparkTable, self._table).grouped(self._keys)
        with self._workspace.journal.scan("fits by group", "arrow"):
            found, self.keyless = table.fold(
                partial(self._on_executor, use), lambda a, b: (a[0] + b[0], a[1] + b[1])
            )
        return found

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_table": None, "_workspace": None}

    def _on_executor(
        self, use: Callable[[Source], _Result], part: BatchSource
    ) -> tuple[list[tuple[pl.DataFrame, _Result]], int]:
        self._workspace, self.keyless = Workspace(Journal()), 0
        return self._workspace.run(partial(self._each_of, part, use)), self.keyless
