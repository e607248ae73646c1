"""Checks that every line has the header's fields, which polars does not when it skips columns."""

import re
from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.typing import NDArray

# The separator of a single column, and of columns that were aligned with spaces.
UNUSED = b"\x1f"
_BLANK = b' \t\r\n"\x00\x1a'
_QUOTED = rb'"(?:[^"]++|"")*+"'
_BYTES_IN_CACHE = 1 << 18

_Bits = NDArray[np.uint64]


class RaggedLineError(Exception):
    """A line with the wrong number of fields. `offset` counts the lines above it in its block."""

    def __init__(self, offset: int, text: bytes, count: int) -> None:
        self.offset, self.text, self.count = offset, text, count


def blank_bytes(separator: bytes) -> bytes:
    """All that an empty row can hold."""
    return _BLANK + separator


def records(text: bytes, separator: bytes, offset: int = 0) -> Iterator[re.Match[bytes]]:
    """Each row with its line end. A field in quotes may span lines."""
    one = _field(separator)
    row = re.compile(rb"(?:%b%b)*+%b\r?\n" % (one, re.escape(separator), one))
    while record := row.match(text, offset):
        yield record
        offset = record.end()


def fields(record: bytes, separator: bytes) -> list[str]:
    """One row's cells, trimmed and without their quotes."""
    one = rb"(%b)%b" % (_field(separator), re.escape(separator))
    cells = (
        c.decode(errors="replace").strip()
        for c in re.findall(one, record.rstrip(b"\r\n") + separator)
    )
    return [
        cell[1:-1].replace('""', '"').strip() if cell[1:] and cell[0] == cell[-1] == '"' else cell
        for cell in cells
    ]


def without_alignment(text: bytes) -> bytes:
    """Each run of spaces outside quotes becomes the separator `UNUSED`."""
    parts = re.sub(rb"(?m)^ +| +(?=\r?$)", b"", text).split(b'"')
    parts[::2] = re.sub(rb" +", UNUSED, b'"'.join(parts[::2])).split(b'"')
    return b'"'.join(parts)


def checked(block: bytes, separator: bytes, width: int) -> tuple[bytes, int]:
    """The block with sound quotes and no empty rows, and the number of its lines.

    An empty line in a single column is a missing value, and stays.
    """
    measured = _measured(block, separator)
    if measured is None:
        block = _requoted(block, separator)
        measured = _measured(block, separator)
    assert measured, "every quote now opens or closes a field"
    ends, counts, n_lines = measured
    starts = np.concatenate([[0], ends[:-1] + 1])
    is_suspect = counts != width
    if width > 1:
        is_blank = np.zeros(256, bool)
        is_blank[list(blank_bytes(separator))] = True
        codes = np.frombuffer(block, np.uint8)
        rows = np.flatnonzero(is_blank[codes[starts]])
        for step in range(1, 5):
            rows = rows[is_blank[codes[np.minimum(starts[rows] + step, ends[rows])]]]
        is_suspect[rows] = True

    kept, position = [], 0
    for row in np.flatnonzero(is_suspect).tolist():
        start, end = starts[row], ends[row] + 1
        if not block[start:end].strip(blank_bytes(separator)):
            kept.append(block[position:start])
            position = end
        elif counts[row] != width:
            raise RaggedLineError(block.count(b"\n", 0, start), block[start:end], counts[row])
    return b"".join([*kept, block[position:]]) if kept else block, n_lines


@cache
def _field(separator: bytes) -> bytes:
    mark, spaces = re.escape(separator), b"" if separator == b" " else b" *+"
    return rb"(?:%b%b%b(?=[%b\r\n])|[^%b\r\n]*+)" % (spaces, _QUOTED, spaces, mark, mark)


def _requoted(block: bytes, separator: bytes) -> bytes:
    """Drops the spaces around quotes, and makes plain text of a quote such as that in `5" disk`."""
    mark = re.escape(separator)
    with_quote = rb'(?<![^%b\n])(?: *+(%b) *+(?=[%b\r\n])|[^%b\n"]*+"[^%b\r\n]*+)'
    return re.sub(
        with_quote % (mark, _QUOTED, mark, mark, mark),
        lambda field: field[1] or b'"%b"' % field[0].replace(b'"', b'""'),
        block,
    )


def _measured(
    block: bytes, separator: bytes
) -> tuple[NDArray[np.intp], NDArray[np.int64], int] | None:
    """Where each row ends, its number of fields, and the number of lines. None if quotes stray.

    It works on one bit for each byte, 64 at a time, to cost a fraction of the parsing.
    """
    newlines, separators = _bits(block, b"\n" + separator)
    ends = _places(newlines)
    n_lines = len(ends)
    if b'"' in block:
        quotes, returns = _bits(block, b'"\r')
        inside = _running_parity(quotes)
        edges = separators | quotes | newlines | returns
        follows_edge = edges << 1 | np.concatenate([np.ones(1, np.uint64), edges[:-1] >> 63])
        precedes_edge = edges >> 1 | np.roll(edges, -1) << 63
        strays = quotes & (inside & ~follows_edge | ~inside & ~precedes_edge)
        if strays.any() or inside[-1] >> 63:
            return None
        separators &= ~inside
        if (newlines & inside).any():
            ends = _places(newlines & ~inside)
    words = ends >> 6
    later_in_word = separators[words] >> (ends & 63).astype(np.uint64)
    before = np.cumsum(np.bitwise_count(separators), dtype=np.int64)[words]
    return ends, np.diff(before - np.bitwise_count(later_in_word), prepend=0) + 1, n_lines


def _bits(block: bytes, characters: bytes) -> _Bits:
    """A row for each character, whose bits tell where it is."""
    codes = np.frombuffer(block, np.uint8)
    packed = np.zeros((len(characters), len(block) // 64 * 8 + 8), np.uint8)
    for start in range(0, len(codes), _BYTES_IN_CACHE):
        for row, character in zip(packed, characters, strict=True):
            part = np.packbits(codes[start : start + _BYTES_IN_CACHE] == character, None, "little")
            row[start // 8 : start // 8 + len(part)] = part
    return packed.view("<u8")


def _places(bits: _Bits) -> NDArray[np.intp]:
    packed = bits.view(np.uint8)
    filled = np.flatnonzero(packed != 0)
    within = np.flatnonzero(np.unpackbits(packed[filled], bitorder="little").view(np.bool_))
    return np.asarray(8 * filled[within >> 3] + (within & 7), np.intp)


def _running_parity(bits: _Bits) -> _Bits:
    """Set wherever an odd number of bits is set, up to and including that place."""
    parity = bits.copy()
    for shift in (1, 2, 4, 8, 16, 32):
        parity ^= parity << shift
    parity[1:] ^= np.bitwise_xor.accumulate(parity[:-1] >> 63) * np.uint64(2**64 - 1)
    return parity
