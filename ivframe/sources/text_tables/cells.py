"""Reads some columns of every file, a block at a time, on several threads."""

from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from typing import NamedTuple

import polars as pl

from ivframe.errors import DataError, counted, suggestion
from ivframe.sources.read_options import ReadOptions
from ivframe.sources.resources import current_resources
from ivframe.sources.text_tables.blocks import TextFile, blocks_of, with_newlines
from ivframe.sources.text_tables.footers import find_footer, total_on_top, without_notes
from ivframe.sources.text_tables.headers import TextRow, has_only_a_colon_against_it
from ivframe.sources.text_tables.layout import FileLayout, find_layout
from ivframe.sources.text_tables.lines import UNUSED, RaggedLineError, checked, without_alignment
from ivframe.sources.text_tables.parsing import Native, parsed
from ivframe.sources.text_tables.remarks import Remarks
from ivframe.sources.text_tables.spellings import MISSING
from ivframe.sources.text_tables.summaries import SummaryCheck, SummaryRow, is_plain

_MOST_THREADS = 8
_LINES_FOR_LAYOUT = 50
_MOST_BYTES_FOR_LAYOUT = 32 << 20
_LONGEST_QUOTE = 80

Natives = Callable[[FileLayout], Mapping[str, Native]]


class CellBlock(NamedTuple):
    """A block of parsed rows. Each column is text as written, or numbers that polars could read."""

    label: str
    layout: FileLayout
    frame: pl.DataFrame
    as_typed: Callable[[pl.Series], pl.Series]


class _RawBlock(NamedTuple):
    """A block of one file's text, before it is parsed."""

    file: TextFile
    layout: FileLayout
    text: bytes
    number: int


class TextTable:
    """A table in text files with the same column names. Each may have a layout of its own."""

    def __init__(self, files: Sequence[TextFile], options: ReadOptions, remarks: Remarks) -> None:
        self._files, self._options = files, options
        self._remarks = remarks
        self._layouts: list[FileLayout] = []
        self._missing = ""
        self._sound: dict[tuple[str, int, int], int] = {}
        self._summaries: dict[tuple[str, str], bool] = {}
        with closing(files[0].pieces()) as pieces:
            self.layout = self._opened(files[0], with_newlines(pieces))[0]

    def cells(
        self, names: Sequence[str], natives: Natives = lambda _: {}, *, read_ahead: bool = True
    ) -> Generator[CellBlock, None, None]:
        threads = min(current_resources().thread_count, _MOST_THREADS)
        pending = deque[tuple[_RawBlock, Future[tuple[pl.DataFrame, int]]]]()
        line = 0

        def finished() -> CellBlock:
            nonlocal line
            block, future = pending.popleft()
            line = block.layout.opening.count(b"\n") if block.number == 0 else line
            try:
                frame, n_lines = future.result()
            except RaggedLineError as ragged:
                raise _ragged(block, line, ragged) from None
            line += n_lines
            return CellBlock(block.file.label, block.layout, frame, block.file.as_typed)

        with ThreadPoolExecutor(threads, "ivframe-csv") as pool, closing(self._blocks()) as blocks:
            for block in blocks:
                positions = {
                    name: _position(name, block.layout, block.file.label) for name in names
                }
                task = pool.submit(self._parsed, block, positions, natives(block.layout))
                pending.append((block, task))
                if len(pending) > threads * read_ahead:
                    yield finished()
            while pending:
                yield finished()

    def _parsed(
        self, block: _RawBlock, positions: Mapping[str, int], natives: Mapping[str, Native]
    ) -> tuple[pl.DataFrame, int]:
        text, n_lines = self._checked(block)
        columns = {name: (at, natives.get(name)) for name, at in positions.items()}
        # Looking out for words such as NA slows polars by a fifth, so it waits for the first.
        for missing in dict.fromkeys([self._missing, *MISSING[1:]]) if natives else ():
            with suppress(pl.exceptions.ComputeError):
                frame = parsed(text, block.layout, columns, missing)
                self._missing = missing or self._missing
                return frame, n_lines
        as_text = {name: (at, None) for name, at in positions.items()}
        return parsed(text, block.layout, as_text), n_lines

    def _checked(self, block: _RawBlock) -> tuple[bytes, int]:
        """A block that was sound as it stood is not checked again on a later scan."""
        key = (block.file.label, block.number, len(block.text))
        if key in self._sound or not block.text:
            return block.text, self._sound.get(key, 0)
        text, n_lines = checked(block.text, block.layout.separator, len(block.layout.names))
        if text is block.text:
            self._sound[key] = n_lines
        return text, n_lines

    def _opened(self, file: TextFile, pieces: Iterator[bytes]) -> tuple[FileLayout, bytes]:
        """The file's layout, and the text below its header that was read to find it."""
        start, lines = b"", _LINES_FOR_LAYOUT + (self._options.header_row or 0)
        for piece in pieces:
            start += piece
            if start.count(b"\n") > lines or len(start) > _MOST_BYTES_FOR_LAYOUT:
                break
        layout = next((known for known in self._layouts if known.suits(start)), None)
        if layout is None:
            layout = find_layout(start[: start.rfind(b"\n") + 1], file.label, self._options)
            self._layouts = [layout, *self._layouts[:7]]
            self._remark_on_opening(layout, file.label)
        return layout, start[len(layout.opening) :]

    def _remark_on_opening(self, layout: FileLayout, file: str) -> None:
        if layout.above and self._options.header_row is None:
            lines, first = counted(len(layout.above), "line"), _quoted(layout.above[0])
            self._remarks.note("above", f"Left out {lines} above the header, from {first}.")
        for number, row in enumerate(layout.under):
            said = f"Left out {_quoted(row)} under the header"
            if has_only_a_colon_against_it(row):
                way_out = f"If it is data, take the colon off {row[0]!r}. If not, delete it"
                self._remarks.warn("labelled row", f"{said} of {file!r}. {way_out}.")
            else:
                self._remarks.note(f"under {number}", f"{said}.")
        if label := total_on_top(layout):
            self._remarks.warn(
                "first row",
                f"The row {label!r} at the top of {file!r} was used as data. If it sums up the "
                "others, delete it.",
            )
        if layout.doubtful:
            self._remarks.warn(
                "first row",
                f"The row {_quoted(layout.doubtful)} under the header of {file!r} is unlike the "
                "others, but was used as data. If it holds codes or units, delete it.",
            )

    def _blocks(self) -> Generator[_RawBlock, None, None]:
        for file in self._files:
            for block, is_last in self._all_of(file):
                yield block._replace(text=self._without_footer(block)) if is_last else block

    def _all_of(self, file: TextFile) -> Iterator[tuple[_RawBlock, bool]]:
        with closing(file.pieces()) as raw:
            pieces = with_newlines(raw)
            layout, start = self._opened(file, pieces)
            for number, (text, is_last) in enumerate(blocks_of(start, pieces, layout)):
                text = without_alignment(text) if layout.is_aligned else text
                yield _RawBlock(file, layout, text, number), is_last

    def _without_footer(self, block: _RawBlock) -> bytes:
        """The first row that sums up those above it ends the table."""
        end, note, summaries = find_footer(block.text, block.layout)
        file, left_out = block.file.label, list[SummaryRow]()
        for number, summary in enumerate(summaries):
            above, heading = without_notes(block.text, summary.start, block.layout)
            if summary.is_certain or self._sums_up(block.file, summary, above):
                end, note, left_out = above, heading or note, summaries[number:]
                break
            if not summary.may_be_a_name:
                self._remarks.warn(
                    "not totals",
                    f"The row {summary.label!r} at the end of {file!r} does not sum up the rows "
                    "above it, and was used as data. If it is none, delete it.",
                )
        if left_out:
            named = ", ".join(repr(each.label) if each.label else "of totals" for each in left_out)
            said = f"Left out the row{'s' * (len(left_out) > 1)} {named} below the table"
            (first, *others) = left_out
            if others or first.is_certain or not first.label or is_plain(first.label):
                self._remarks.note(f"totals {named}", f"{said}.")
            else:
                self._remarks.warn(
                    "maybe data",
                    f"{said} in {file!r}, since it holds the {first.statistic} of the rows above "
                    "it. If it is data, move it up. If not, delete it.",
                )
        if note:
            self._remarks.note("note", f"Left out the text below the table, from {_cut(note)!r}.")
        return block.text[:end]

    def _sums_up(self, file: TextFile, summary: SummaryRow, end: int) -> bool:
        """It takes a scan, up to `end` in the last block, so the answer is kept."""
        key = (file.label, repr(summary.row))
        if key not in self._summaries:
            check = SummaryCheck(summary)
            positions = {str(position): position for position in summary.numbers()}
            for block, is_last in self._all_of(file) if positions else ():
                rows = block._replace(text=block.text[:end]) if is_last else block
                with suppress(RaggedLineError):  # the scan under way will name it
                    columns = self._parsed(rows, positions, {})[0]
                    check.add({positions[column.name]: column for column in columns})
            self._summaries[key] = check.holds()
        return self._summaries[key]


def _position(name: str, layout: FileLayout, label: str) -> int:
    if name not in layout.names:
        hint = suggestion(name, filter(None, layout.names))
        raise DataError(f"{label!r} has no column {name!r}, which the first file has.{hint}")
    if layout.names.count(name) > 1:
        raise DataError(f"{label!r} has more than one column named {name!r}. Rename one.")
    return layout.names.index(name)


def _ragged(block: _RawBlock, lines_above: int, line: RaggedLineError) -> DataError:
    width, mark = len(block.layout.names), block.layout.separator
    text = line.text.replace(UNUSED, b" ").decode(errors="replace").strip()
    way_out = "Give every row all of its fields"
    if line.count > width:
        way_out = f"Put quotes around a value that holds {mark.replace(UNUSED, b' ').decode()!r}"
    return DataError(
        f"Line {lines_above + line.offset + 1:,} of {block.file.label!r} could not be read: it has "
        f"{counted(line.count, 'field')}, where the table has {width}: {_cut(text)!r}. {way_out}, "
        "or delete the line."
    )


def _quoted(row: TextRow) -> str:
    return repr(_cut(", ".join(filter(None, row))))


def _cut(text: str) -> str:
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."
