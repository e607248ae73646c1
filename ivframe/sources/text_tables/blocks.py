"""Cuts a file's text into blocks of whole rows."""

from collections.abc import Callable, Generator, Iterator
from typing import IO, NamedTuple

import numpy as np
import polars as pl

from ivframe import tuning
from ivframe.sources.text_tables.layout import FileLayout
from ivframe.sources.text_tables.lines import blank_bytes, fields, records

_MOST_LINES_IN_A_FIELD = 1_000


class TextFile(NamedTuple):
    """One file of a text table.

    `pieces` gives its text as UTF-8, cut anywhere. If the text was made from typed cells,
    `as_typed` gives a column of words its own spelling back.
    """

    label: str
    pieces: Callable[[], Generator[bytes, None, None]]
    as_typed: Callable[[pl.Series], pl.Series] = lambda text: text


def pieces_of(file: IO[bytes]) -> Iterator[bytes]:
    yield (first := file.read(tuning.TEXT_FIRST_BLOCK_BYTES))
    # glibc reuses the pages of freed blocks, in half the time, once it has freed a larger one.
    if len(first) == tuning.TEXT_FIRST_BLOCK_BYTES:
        bytes(3 * tuning.TEXT_BLOCK_BYTES)
    while piece := file.read(tuning.TEXT_BLOCK_BYTES):
        yield piece


def with_newlines(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Every line, the last included, ends in a line feed."""
    held, last = b"", b"\n"
    for piece in pieces:
        piece, held = held + piece, b""
        if b"\r" in piece:
            if piece.endswith(b"\r"):
                piece, held = piece[:-1], b"\r"
            codes = np.frombuffer(piece, np.uint8)
            if ((codes[:-1] == ord("\r")) & (codes[1:] != ord("\n"))).any() or piece[-1:] == b"\r":
                piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if piece:
            last = piece[-1:]
            yield piece
    if last != b"\n":
        yield b"\n"


def blocks_of(
    text: bytes, pieces: Iterator[bytes], layout: FileLayout
) -> Iterator[tuple[bytes, bool]]:
    """`text` and what follows it, in blocks, each with whether it is the last."""
    blank, held, tail = blank_bytes(layout.separator), b"", tuning.TEXT_TAIL_BYTES
    for piece in pieces:
        filled = len(text) if text[-tail:].strip(blank) else len(text.rstrip(blank))
        cut = _row_start(text, filled - tail, held.count(b'"'), layout)
        if cut and len(piece) > tail:
            yield b"".join([held, memoryview(text)[:cut]]), False
            held, text = text[cut:], piece
        else:
            text += piece
    yield held + text, True


def _row_start(text: bytes, before: int, quotes: int, layout: FileLayout) -> int:
    """The start of a row, shortly before `before`. `quotes` have come since the last such start.

    Outside quotes is enough, but a stray quote upsets the count, so a whole row must follow too.
    """
    cut = text.rfind(b"\n", 0, max(before, 0)) + 1
    if b'"' not in text:
        return cut
    quotes += int(np.count_nonzero(np.frombuffer(text, np.uint8, cut) == ord('"')))
    best, most = cut, -1
    for _ in range(_MOST_LINES_IN_A_FIELD):
        row = next(records(text, layout.separator, cut), [b""])[0]
        is_whole = len(fields(row, layout.separator)) == len(layout.names)
        merit = 2 * (is_whole and row.count(b'"') % 2 == 0) + (quotes % 2 == 0)
        if merit > most:
            best, most = cut, merit
        below, cut = cut, text.rfind(b"\n", 0, max(cut - 1, 0)) + 1
        if most == 3 or not cut:
            break
        quotes -= text.count(b'"', cut, below)
    return best
