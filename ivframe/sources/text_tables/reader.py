"""Text tables as typed batches. Only the columns in use are looked at."""

from collections.abc import Iterator, Sequence
from contextlib import closing

import polars as pl

from ivframe.journal import Journal
from ivframe.sources.databases import Batches
from ivframe.sources.read_source import Reader
from ivframe.sources.text_tables.blocks import TextFile
from ivframe.sources.text_tables.cells import Cells, TextTable
from ivframe.sources.text_tables.columns import TextColumn
from ivframe.sources.text_tables.layout import Layout
from ivframe.sources.text_tables.parsing import Native
from ivframe.sources.text_tables.remarks import Remarks
from ivframe.sources.text_tables.spellings import trimmed

_ROWS_INSPECTED = 10_000
_BLOCKS_INSPECTED = 50


class TextReader(Reader):
    def __init__(self, files: Sequence[TextFile], remarks: Remarks) -> None:
        self._table = TextTable(files, remarks)
        self._as_typed = {file.label: file.as_typed for file in files}
        self._remarks = remarks
        self._names = list(dict.fromkeys(filter(None, self._table.layout.names)))
        self._columns: dict[str, TextColumn] = {}

    def schema(self) -> pl.Schema:
        known = {name: column.dtype for name, column in self._columns.items()}
        return pl.Schema({name: known.get(name, pl.String()) for name in self._names})

    def strays(self) -> dict[str, str]:
        return {name: column.stray for name, column in self._columns.items() if column.stray}

    def inspect(self, names: Sequence[str], journal: Journal) -> None:
        """From the first rows, and for a column with hardly a value there, from later ones too."""
        heads = {name: list[Cells]() for name in names if name not in self._columns}
        if not heads:
            return
        untold: dict[str, set[str]] = {name: set() for name in heads}
        rows = 0
        with closing(self._table.cells(list(heads), read_ahead=False)) as stream:
            for number, cells in enumerate(stream):
                journal.stop_if_cancelled()
                is_early = rows < _ROWS_INSPECTED and number < _BLOCKS_INSPECTED
                for name, head in heads.items():
                    is_new = name in untold and _adds_to(untold[name], cells.frame[name])
                    if is_early or is_new:
                        head.append(cells._replace(frame=cells.frame[[name]]))
                untold = {name: seen for name, seen in untold.items() if not _tells(seen)}
                rows += cells.frame.height
                if not untold and (rows >= _ROWS_INSPECTED or number + 1 >= _BLOCKS_INSPECTED):
                    break
        found = {name: TextColumn(name, head, self._remarks) for name, head in heads.items()}
        self._columns = {**self._columns, **found}

    def batches(self, names: Sequence[str], journal: Journal) -> Batches:
        columns = [self._columns[name] for name in names if name in self._columns]

        def natives(layout: Layout) -> dict[str, Native]:
            return {c.name: native for c in columns if (native := c.native(layout))}

        def converted(column: TextColumn, cells: Cells) -> pl.Series:
            def all_rows() -> Iterator[Cells]:
                for other in self._table.cells([column.name]):
                    journal.stop_if_cancelled()
                    yield other

            values = column.converted(cells, all_rows)
            return values if column.family else self._as_typed[cells.label](values)

        with closing(self._table.cells(names, natives)) as stream:
            for cells in stream:
                typed = {column.name: converted(column, cells) for column in columns}
                yield pl.DataFrame([typed.get(name, cells.frame[name]) for name in names])
        self._remarks.tell(journal)


def _adds_to(seen: set[str], column: pl.Series) -> bool:
    before = len(seen)
    for part in (column.head(20), column):
        if not _tells(seen):
            seen.update(trimmed(part).drop_nulls().unique().head(2))
    return len(seen) > before


def _tells(seen: set[str]) -> bool:
    """One word alone may stand for missing, above rows of numbers."""
    return len(seen) > 1 or any(value[0].isdigit() for value in seen)
