"""The caps on memory and threads, and the folder for temporary files."""

import os
import re
import tempfile
import threading
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import polars as pl

from ivframe.errors import OptionError

_MEGABYTE = 10**6
# DuckDB gets half of the memory. The readers' buffers and the sums cannot spill, and need the rest.
_DEFAULT_PER_THREAD, _LEAST_PER_THREAD = 1_000 * _MEGABYTE, 250 * _MEGABYTE
# A sort that spills was measured to fail below about 3.3 MB of DuckDB's a column and thread.
_PER_SORTED_COLUMN = 8 * _MEGABYTE
_MOST_BYTES = 2**60
_UNITS = {"mb": 10**6, "gb": 10**9, "tb": 10**12, "mib": 2**20, "gib": 2**30, "tib": 2**40}
_SIZE = re.compile(r"([0-9]{1,12}(?:\.[0-9]{1,12})?) ?([a-z]+)")


@dataclass(frozen=True)
class Resources:
    """What the user asked for. `memory` is in bytes."""

    memory: int | None = None
    threads: int | None = None
    spill_folder: Path | None = None

    @property
    def thread_count(self) -> int:
        """How many threads a pool of ours may have."""
        available = pl.thread_pool_size()
        return min(available, self.threads or available)

    def duckdb_limits(self, columns: int = 0) -> dict[str, Any]:
        """Fewer threads where the memory is too little for each to sort this many columns."""
        needed = max(_LEAST_PER_THREAD, columns * _PER_SORTED_COLUMN)
        memory = self.memory or max(max(self.thread_count, 2) * _DEFAULT_PER_THREAD, needed)
        threads = max(1, min(self.thread_count, memory // needed))
        return {"memory_limit": f"{memory // 2}B", "threads": threads}

    def duckdb_settings(self, spill: str) -> dict[str, Any]:
        return {
            **self.duckdb_limits(),
            "temp_directory": spill,
            "Calendar": "gregorian",  # DuckDB would take the one of the system's locale
            "python_enable_replacements": False,
            "autoinstall_known_extensions": False,
        }

    def temporary_folder(self) -> AbstractContextManager[str]:
        try:
            return tempfile.TemporaryDirectory(prefix="ivframe-", dir=self.spill_folder)
        except OSError as error:
            where = repr(str(self.spill_folder)) if self.spill_folder else "the temporary directory"
            raise OptionError(
                f"Temporary files cannot be made in {where}: {error.strerror}. Choose another "
                "folder with iv.resources(spill_folder=...)."
            ) from error

    def applied(self) -> AbstractContextManager[None]:
        """These hold in this thread from now until the block ends."""
        return _ResourceScope(self)


_lock = threading.Lock()
_blocks: "WeakKeyDictionary[threading.Thread, list[_ResourceScope]]" = WeakKeyDictionary()


class _ResourceScope(AbstractContextManager[None]):
    """The resources that one call of `iv.resources` chose, in force until it is left."""

    def __init__(self, chosen: Resources) -> None:
        self.chosen = chosen
        with _lock:
            self._open = _blocks.setdefault(threading.current_thread(), [])
            self._open.append(self)

    def __enter__(self) -> None:
        with _lock:
            if self not in self._open:  # it is being used again
                self._open = _blocks.setdefault(threading.current_thread(), [])
                self._open.append(self)

    def __exit__(self, *_: object) -> None:
        with _lock:
            if self in self._open:
                self._open.remove(self)


def current_resources() -> Resources:
    """This thread's own, or else the main thread's, so that its block covers a pool of threads."""
    with _lock:
        blocks = _blocks.get(threading.current_thread()) or _blocks.get(threading.main_thread())
        return blocks[-1].chosen if blocks else Resources()


def resources(
    *,
    memory: int | str | None = None,
    threads: int | None = None,
    spill_folder: str | os.PathLike[str] | None = None,
) -> AbstractContextManager[None]:
    """Cap the memory and threads of each fit, and choose where its temporary files go.

    The call takes effect at once. As a `with` block it ends with the block; otherwise it lasts.
    It holds for the calling thread, and a thread without a call of its own follows the main one.
    What is left out stays as it was.

    - `memory`: bytes, or text such as `"2GB"` or `"512MiB"`; at least 250 MB. Sorts, lags and SQL
      spill to disk past half of it. The rest is left for what cannot spill, and is not enforced.
    - `threads`: the most for DuckDB, BLAS and the CSV reader, each. polars fixes its own when it
      is imported, from the environment variable `POLARS_MAX_THREADS`.
    - `spill_folder`: a folder that exists. A fit makes its own inside, and removes that.

    A DuckDB relation is computed on its own connection, whose settings are never changed.
    """
    chosen = current_resources()
    if memory is not None:
        chosen = replace(chosen, memory=_bytes(memory))
    if threads is not None:
        if not _is_whole(threads) or threads < 1:
            raise OptionError(f"threads={threads!r} is not a whole number of at least 1.")
        chosen = replace(chosen, threads=int(threads))
    if spill_folder is not None:
        chosen = replace(chosen, spill_folder=_folder(spill_folder))
        with chosen.temporary_folder():  # to fail now, and not deep into a long fit
            pass
    return chosen.applied()


def _bytes(memory: Any) -> int:
    size = _SIZE.fullmatch(memory.strip().lower()) if isinstance(memory, str) else None
    if size and size[2] in _UNITS:
        count = round(float(size[1]) * _UNITS[size[2]])
    elif _is_whole(memory):
        count = int(memory)
    else:
        raise OptionError(f"memory={memory!r} is not a size, such as '2GB' or '512MiB'.")
    if count < _LEAST_PER_THREAD:
        unit = "" if size else " bytes"
        raise OptionError(
            f"memory={memory!r}{unit} is too little. Give at least "
            f"'{_LEAST_PER_THREAD // _MEGABYTE}MB'."
        )
    return min(count, _MOST_BYTES)


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _folder(given: object) -> Path:
    if isinstance(given, str | os.PathLike):
        path = os.path.expanduser(os.fsdecode(given))  # noqa: PTH111
        if os.path.isdir(path):  # noqa: PTH112 (unlike pathlib's, these two never raise)
            return Path(path).absolute()
    raise OptionError(f"spill_folder={given!r} is not a folder. Give the path of one that exists.")
