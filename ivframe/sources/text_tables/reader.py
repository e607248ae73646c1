"""Text tables as typed batches. Only the columns in use are looked at."""

import copy
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from typing import Self

import polars as pl

from ivframe import tuning
from ivframe.journal import Journal
from ivframe.sources.column_uses import ColumnUses, RetypedError
from ivframe.sources.databases import Batches
from ivframe.sources.read_options import ReadOptions
from ivframe.sources.read_source import Reader
from ivframe.sources.text_tables.blocks import TextFile
from ivframe.sources.text_tables.cells import CellBlock, TextTable
from ivframe.sources.text_tables.columns import OtherTypeError, TextColumn, Wanted
from ivframe.sources.text_tables.layout import FileLayout
from ivframe.sources.text_tables.marks import MARKS
from ivframe.sources.text_tables.parsing import Native
from ivframe.sources.text_tables.remarks import Remarks
from ivframe.sources.text_tables.spellings import trimmed, without

_BLOCKS_INSPECTED = 50


class TextReader(Reader):
    """The reader of text tables.

    The readers for other uses of the same files share all that is found out about them.
    """

    def __init__(self, files: Sequence[TextFile], options: ReadOptions, remarks: Remarks) -> None:
        self._table = TextTable(files, options, remarks)
        self._options, self._remarks = options, remarks
        self._names = list(dict.fromkeys(filter(None, self._table.layout.names)))
        self._uses = ColumnUses()
        self._found: dict[Wanted, TextColumn] = {}
        self._columns: dict[str, TextColumn] = {}

    def read_for(self, uses: ColumnUses) -> Self:
        reader = copy.copy(self)
        reader._uses = uses
        reader._take_found()
        return reader

    def schema(self) -> pl.Schema:
        known = {name: column.dtype for name, column in self._columns.items()}
        return pl.Schema({name: known.get(name, pl.String()) for name in self._names})

    def strays(self) -> dict[str, str]:
        return {name: column.stray for name, column in self._columns.items() if column.stray}

    def inspect(self, names: Sequence[str], journal: Journal) -> None:
        heads = self._heads([n for n in names if self._wanted(n) not in self._found], journal)
        for name, head in heads.items():
            self._found[self._wanted(name)] = TextColumn(self._wanted(name), head, self._options)
        self._take_found()
        final = [name for name in names if name not in self._uses.provisional]
        while doubtful := [name for name in final if self._columns[name].is_in_doubt]:
            with suppress(RetypedError):
                deque(self._typed(doubtful, journal), maxlen=0)
            self._take_found()

    def batches(self, names: Sequence[str], journal: Journal) -> Batches:
        yield from self._typed(names, journal)
        self._remarks.tell(journal)
        for name in names:
            if name in self._columns:
                self._columns[name].remarks.tell(journal)

    def _wanted(self, name: str) -> Wanted:
        return Wanted(name, self._uses.of(name), self._uses.steps.get(name))

    def _take_found(self) -> None:
        """A reader keeps the types that its schema has given, whatever is found later."""
        found = self._found.copy().items()
        self._columns = {key.name: column for key, column in found if key == self._wanted(key.name)}

    def _heads(self, names: Sequence[str], journal: Journal) -> dict[str, list[CellBlock]]:
        """The first rows, and for a column with hardly a value there, later ones too."""
        heads = {name: list[CellBlock]() for name in names}
        if not heads:
            return heads
        untold: dict[str, set[str]] = {name: set() for name in heads}
        rows, marks = 0, [*MARKS, *(self._options.missing or ())]
        with closing(self._table.cells(list(heads), read_ahead=False)) as stream:
            for number, cells in enumerate(stream):
                journal.stop_if_cancelled()
                is_early = rows < tuning.TEXT_ROWS_INSPECTED and number < _BLOCKS_INSPECTED
                for name, head in heads.items():
                    is_new = name in untold and _adds_to(untold[name], cells.frame[name], marks)
                    if is_early or is_new:
                        head.append(cells._replace(frame=cells.frame[[name]]))
                untold = {name: seen for name, seen in untold.items() if not _tells(seen)}
                rows += cells.frame.height
                if not untold and (
                    rows >= tuning.TEXT_ROWS_INSPECTED or number + 1 >= _BLOCKS_INSPECTED
                ):
                    break
        return heads

    def _typed(self, names: Sequence[str], journal: Journal) -> Batches:
        columns = [self._columns[name] for name in names if name in self._columns]

        def natives(layout: FileLayout) -> dict[str, Native]:
            return {c.name: native for c in columns if (native := c.native(layout))}

        def converted(column: TextColumn, cells: CellBlock) -> pl.Series:
            def all_rows() -> Iterator[CellBlock]:
                for other in self._table.cells([column.name]):
                    journal.stop_if_cancelled()
                    yield other

            try:
                return column.converted(cells, all_rows)
            except OtherTypeError as other:
                self._found[column.wanted] = other.column
                raise RetypedError(
                    f"Column {column.name!r} begins as {column.dtype}, but a value in "
                    f"{cells.label!r} makes it {other.column.dtype}. Read it with pl.scan_csv, and "
                    "give its type in schema_overrides."
                ) from None

        with closing(self._table.cells(names, natives)) as stream:
            for cells in stream:
                journal.stop_if_cancelled()
                typed = {column.name: converted(column, cells) for column in columns}
                yield pl.DataFrame([typed.get(name, cells.frame[name]) for name in names])
        for column in columns:
            column.finish()


def _adds_to(seen: set[str], column: pl.Series, marks: Sequence[str]) -> bool:
    before = len(seen)
    for part in (column.head(20), column):
        if not _tells(seen):
            seen.update(without(trimmed(part), marks).drop_nulls().unique().head(2))
    return len(seen) > before


def _tells(seen: set[str]) -> bool:
    """One word alone may stand for missing, above rows of numbers."""
    return len(seen) > 1 or any(value[0].isdigit() for value in seen)
