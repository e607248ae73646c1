"""Keeps BLAS to one thread during a fit, except where its products are wide.

Idle BLAS threads spin, and so take cores from the threads that decode the data: a small fit runs
several times slower. The setting belongs to the process, so the fits under way are counted, and
the last to end restores it.
"""

import importlib
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, Literal

from threadpoolctl import ThreadpoolController

from ivframe.sources.resources import current_resources

_lock = threading.Lock()
# For each block under way, the most threads that it allows.
_wishes: dict[str, list[float]] = {"one": [], "all": []}
# Each library's threads before the first of those blocks.
_found: list[int] = []


@contextmanager
def blas_threads(wish: Literal["one", "all"]) -> Iterator[None]:
    """Where blocks overlap, "all" prevails. It keeps within the caps of the fits that wish it."""
    most = 1 if wish == "one" else current_resources().threads or math.inf
    with _lock:
        if not any(_wishes.values()):
            _found[:] = [library.num_threads for library in _libraries()]
        _wishes[wish].append(most)
        _apply()
    try:
        yield
    finally:
        with _lock:
            _wishes[wish].remove(most)
            _apply()


def _apply() -> None:
    most = min(_wishes["all"] or _wishes["one"], default=math.inf)
    for library, found in zip(_libraries(), _found, strict=True):
        if found and library.num_threads != (wanted := int(min(found, most))):
            _release(library)
            library.set_num_threads(wanted)
            _release(library)


def _release(library: Any) -> None:
    """threadpoolctl 3.8 obeys only the thread that last set OpenBLAS, and fits run on many."""
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread(force=True)


@cache
def _libraries() -> list[Any]:
    importlib.import_module("scipy.linalg")  # which has a BLAS of its own
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)
