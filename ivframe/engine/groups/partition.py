"""Splits a source into one for each group, in a single scan that sorts it."""

import io
import uuid
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from itertools import groupby, pairwise
from typing import TypeVar, cast

import numpy as np
import polars as pl

from ivframe import tuning
from ivframe.arrays import Booleans
from ivframe.engine.backends.mapped_table import MappedTable
from ivframe.engine.backends.stream.totals import changes
from ivframe.engine.expressions.typecheck import TypeChecker
from ivframe.engine.prepare.columns import aliases_of
from ivframe.engine.request import Request
from ivframe.formula import Column
from ivframe.sources import (
    BatchSource,
    ColumnType,
    ColumnUses,
    LocalSource,
    LocalTable,
    PolarsTable,
    RowSource,
    Source,
    Table,
    Workspace,
    reading,
)

_Result = TypeVar("_Result")
_Selected = tuple[Table, dict[str, ColumnType]]


class GroupSource(RowSource):
    """The rows of `whole` whose columns have the values in `key`, a frame of one row.

    While the partition that made it has those rows at hand, `in_hand` selects from them.
    """

    def __init__(self, whole: RowSource, key: pl.DataFrame) -> None:
        self._whole, self.key = whole, key
        self.columns, self.computed = whole.columns, whole.computed
        self.in_hand: Callable[[Mapping[str, str], Workspace], _Selected] | None = None

    def select(self, aliases: Mapping[str, str], workspace: Workspace) -> _Selected:
        if self.in_hand:
            return self.in_hand(aliases, workspace)
        # In polars, or its keys would not hash as those of the rows at hand did.
        wider = with_key_aliases(aliases, self.key)
        table, types = cast(LocalSource, self._whole).as_polars().select(wider, workspace)
        is_own = pl.all_horizontal(pl.col(wider[key.name]) == key for key in self.key)
        return table.filtered(is_own), types

    def read_for(self, uses: ColumnUses) -> "GroupSource":
        return self if self.in_hand else GroupSource(self._whole.read_for(uses), self.key)

    def unordered_step(self) -> str | None:
        return self._whole.unordered_step()

    def reopened(self) -> "GroupSource":
        return GroupSource(cast(RowSource, self._whole.reopened()), self.key)


def with_key_aliases(aliases: Mapping[str, str], key: pl.DataFrame) -> dict[str, str]:
    return {**{name: f"by{i}" for i, name in enumerate(key.columns)}, **aliases}


def has_key(keys: pl.DataFrame) -> Booleans:
    known = np.ones(keys.height, dtype=bool)
    for key in keys:
        if key.dtype.is_float() or key.has_nulls():
            is_known = (
                key.is_finite().fill_null(False) if key.dtype.is_float() else key.is_not_null()
            )
            known &= is_known.to_numpy()
    return known


class Partition:
    """A source split into groups. Once `each` has ended, `keyless` counts the rows in none."""

    def __init__(
        self,
        source: RowSource,
        readable: RowSource,
        request: Request,
        by: Sequence[str],
        workspace: Workspace,
    ) -> None:
        """`readable` is `source` in the form in which it is to be read."""
        self._source, self._by, self._workspace = source, by, workspace
        aliases = {c: alias for c, alias in aliases_of(source, request, by).items() if not c.shift}
        self._aliases = {column.name: alias for column, alias in aliases.items()}
        self._table, self.types = readable.select(self._aliases, workspace)
        for name in by:
            TypeChecker(aliases, self.types).key(Column(name))  # raises unless it can be compared
        self._keys = [self._aliases[name] for name in by]
        self.keyless = 0

    def each(
        self, use: Callable[[Source], _Result], only: pl.DataFrame | None
    ) -> list[tuple[pl.DataFrame, _Result]]:
        """Each group's key, and what `use` makes of its rows, for all groups or `only` some."""
        return self._each_of(cast(LocalTable, self._table), use, only)

    def _each_of(
        self, table: BatchSource, use: Callable[[Source], _Result], only: pl.DataFrame | None = None
    ) -> list[tuple[pl.DataFrame, _Result]]:
        with closing(self._groups(table, only)) as groups:
            return [(key, use(rows)) for key, rows in groups]

    def _groups(
        self, table: BatchSource, only: pl.DataFrame | None
    ) -> Generator[tuple[pl.DataFrame, Source], None, None]:
        """Each group's key, and a source that has its rows at hand until the next is asked for."""
        journal = self._workspace.journal
        with (
            journal.scan("rows by group", "arrow") as scan,
            closing(self._pieces(table, only)) as pieces,
        ):
            scan.rows = 0
            for _, numbered in groupby(pieces, key=lambda piece: piece[0]):
                journal.stop_if_cancelled()
                with ExitStack() as cleanup:
                    rows, first, count = self._gathered((piece for _, piece in numbered), cleanup)
                    scan.rows += count
                    key = pl.DataFrame(
                        [first[k].alias(n) for k, n in zip(self._keys, self._by, strict=True)]
                    )
                    group = GroupSource(
                        self._source, pl.DataFrame(key.to_arrow())
                    )  # a copy frees the batch
                    group.in_hand = self._selecting(rows)
                    yield group.key, group
                    group.in_hand = None

    def _pieces(
        self, table: BatchSource, only: pl.DataFrame | None
    ) -> Generator[tuple[int, pl.DataFrame], None, None]:
        """Runs of one group's rows, with its number."""
        keys, schema = self._keys, table.empty().schema
        if only is not None:
            wanted = only.rename(dict(zip(self._by, keys, strict=True)))
            table = MappedTable(
                cast(LocalTable, table), lambda b: [b.join(wanted, keys, "semi")], self._workspace
            ).as_sql()
        previous, number = None, 0
        with closing(table.batches(order=keys)) as batches:
            for batch in batches:
                batch = (
                    batch if batch.schema == schema else batch.cast(schema)
                )  # as before the sort
                known = has_key(batch[keys])
                self.keyless += int(np.sum(~known))
                batch = batch if known.all() else batch.filter(known)
                if batch.height:
                    is_first = changes(batch, previous, keys)
                    edges = np.union1d(np.flatnonzero(is_first), [0, batch.height]).tolist()
                    for start, stop in pairwise(edges):
                        number += int(is_first[start])
                        yield number, batch[start:stop]
                    previous = batch.tail(1)

    def _gathered(
        self, pieces: Iterator[pl.DataFrame], cleanup: ExitStack
    ) -> tuple[pl.LazyFrame, pl.DataFrame, int]:
        """A group's rows, the first of them, and their number."""
        held, files, count = [first := next(pieces)], [], first.height
        for piece in pieces:
            held.append(piece)
            count += piece.height
            if sum(each.height for each in held) * piece.width > tuning.MOST_GROUP_CELLS:
                files.append(self._workspace.folder / f"{uuid.uuid4().hex}.parquet")
                cleanup.callback(files[-1].unlink, missing_ok=True)
                with reading():
                    # polars would report a full disk as a fault of the format.
                    pl.concat(held).write_parquet(
                        content := io.BytesIO(), compression="uncompressed"
                    )
                    files[-1].write_bytes(content.getbuffer())
                held = [piece.clear()]
        spilled = [pl.scan_parquet(files, glob=False, hive_partitioning=False)] if files else []
        return pl.concat([*spilled, pl.concat(held).lazy()]), first.head(1), count

    def _selecting(self, rows: pl.LazyFrame) -> Callable[[Mapping[str, str], Workspace], _Selected]:
        def select(aliases: Mapping[str, str], workspace: Workspace) -> _Selected:
            columns = {alias: self._aliases[name] for name, alias in aliases.items()}
            table = PolarsTable(rows, workspace, in_order=True).computing(columns)
            return table, {name: self.types[name] for name in aliases}

        return select
