"""Opens a file's content, whether or not it is compressed."""

import bz2
import gzip
import lzma
import re
from pathlib import Path
from typing import IO, Any, cast

SUFFIXES = (".gz", ".bz2", ".xz")
_LIBRARIES = {rb"\x1f\x8b": gzip, rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2, rb"\xfd7zXZ\x00": lzma}


def is_compressed(file: Path) -> bool:
    return _library(file) is not None


def open_content(file: Path) -> IO[bytes]:
    library = _library(file)
    return cast("IO[bytes]", library.open(file, "rb")) if library else file.open("rb")


def _library(file: Path) -> Any:
    """By the first bytes, since browsers unpack a download and keep its name."""
    with file.open("rb") as opened:
        start = opened.read(10)
    return next((library for mark, library in _LIBRARIES.items() if re.match(mark, start)), None)
