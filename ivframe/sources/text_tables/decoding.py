"""A file in any usual encoding, compressed or not, as pieces of UTF-8."""

import codecs
import re
from collections.abc import Callable, Generator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

from ivframe.errors import DataError
from ivframe.sources.compression import open_content
from ivframe.sources.text_tables.blocks import TextFile, pieces_of
from ivframe.sources.text_tables.remarks import Remarks

# The mark of UTF-32 begins with that of UTF-16, and so comes first.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_WESTERN = "cp1252"
_LATIN = (_WESTERN, "cp1250", "cp1254", "cp1257")
_OTHERS = ("cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950")
_ACCENTED_WORD = re.compile(rb"[a-z]{2}[\x80-\xff]|[\x80-\xff][a-z]{2}")
_CELL = re.compile(rb'[^\r\n\t,;"]+')
_LINES_JUDGED = 2_000
_NOT_TEXT = re.compile(rb"[\x00-\x08]")


def csv_files(paths: Sequence[Path], remarks: Remarks) -> list[TextFile]:
    code_page = _CodePage(remarks)
    return [TextFile(str(path), partial(_utf8, path.absolute(), code_page)) for path in paths]


class _CodePage:
    """The one encoding guessed for all of a source's files, so that equal bytes are one level."""

    def __init__(self, remarks: Remarks) -> None:
        self._remarks = remarks
        self._name: str | None = None

    def decoder(self, piece: bytes) -> Callable[[bytes], bytes]:
        """For a file whose first bytes outside ASCII are in `piece`."""
        cells = [] if _is_utf8(piece) else _cells_outside_ascii(piece)
        if 2 * sum(map(_is_utf8, cells)) < len(cells):
            self._name = self._name or _guess(cells)
            self._remarks.note("encoding", f"The text is not UTF-8, and was read as {self._name}.")
            if self._name != _WESTERN:
                # An escape keeps unknown bytes apart, where a replacement mark would merge them.
                decoder = codecs.getincrementaldecoder(self._name)("backslashreplace")
                return lambda piece: decoder.decode(piece).encode()
        return partial(_mended, codecs.getincrementaldecoder("utf-8")("surrogateescape"))


def _utf8(path: Path, code_page: _CodePage) -> Generator[bytes, None, None]:
    with open_content(path) as file:
        pieces = pieces_of(file)
        first = next(pieces)
        if encoding := _wide_encoding(first):
            try:
                for text in codecs.iterdecode(chain([first], pieces), encoding):
                    yield text.removeprefix("\ufeff").encode()
            except UnicodeDecodeError as error:
                raise DataError(
                    f"{str(path)!r} begins as {encoding.upper()}, but is cut short or goes on in "
                    "another encoding. Save it again."
                ) from error
            return
        if _NOT_TEXT.search(first[:8]):
            raise DataError(f"{str(path)!r} is not text. Give it the suffix of its real format.")
        decode = None
        for piece in chain([first.removeprefix(codecs.BOM_UTF8)], pieces):
            if decode is None and not piece.isascii():
                decode = code_page.decoder(piece)
            yield decode(piece) if decode else piece
        if decode:
            yield decode(b"\n")  # flushes a last byte that began a longer character


def _wide_encoding(start: bytes) -> str | None:
    """Without a mark, the first separator or line end shows how wide the characters are."""
    for encoding in _WIDE_ENCODINGS:
        if start.startswith("\ufeff".encode(encoding)):
            return encoding
    sample = start[:4096]
    if sample.count(0) * 10 <= len(sample):
        return None
    shares = {
        encoding: len(re.findall(r"[\t-~]", sample.decode(encoding, "replace")))
        * len("a".encode(encoding))
        / len(sample)
        for encoding in _WIDE_ENCODINGS
    }
    best = max(shares, key=shares.__getitem__)
    return best if shares[best] > 0.5 else None


def _is_utf8(text: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(text, final=b"\n" not in text)
    except UnicodeDecodeError:
        return False
    return True


def _cells_outside_ascii(piece: bytes) -> list[bytes]:
    lines = [line for line in piece.splitlines() if not line.isascii()][:_LINES_JUDGED]
    return [cell for line in lines for cell in _CELL.findall(line) if not cell.isascii()]


def _guess(cells: list[bytes]) -> str:
    """A few words fit many code pages, so the most common one wins unless it fits far worse."""
    import chardet

    distinct = list(dict.fromkeys(cells))
    is_latin = 2 * sum(bool(_ACCENTED_WORD.search(cell)) for cell in distinct) > len(distinct)
    matches = chardet.detect_all(
        b" ".join(distinct),
        ignore_threshold=True,
        compat_names=False,
        include_encodings=_LATIN if is_latin else _LATIN + _OTHERS,
    )
    scores = {match["encoding"] or _WESTERN: match["confidence"] for match in reversed(matches)}
    scores[_WESTERN] = scores.get(_WESTERN, 0) * 1.25 + 0.02
    return max(scores, key=scores.__getitem__)


def _mended(decoder: codecs.IncrementalDecoder, piece: bytes) -> bytes:
    """UTF-8 where it is valid and Western elsewhere, as in a file edited on two systems."""
    text = decoder.decode(piece)
    try:
        return text.encode()
    except UnicodeEncodeError:
        codes = np.frombuffer(text.encode(errors="surrogateescape"), np.uint8)
        for code in np.unique(codes[codes > 127]).tolist():
            letter = bytes([code]).decode(_WESTERN, "backslashreplace")
            text = text.replace(chr(0xDC00 + code), letter)
        return text.encode()
