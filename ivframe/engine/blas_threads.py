"""Keeps BLAS to one thread during a fit, except where its products are wide.

Idle BLAS threads spin, and so take cores from the threads that decode the data: a small fit runs
several times slower. The setting belongs to the process, so the fits under way are counted, and
the last to end restores it.
"""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, Literal

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_wishes: Counter[str] = Counter()
_limit: list[Any] = []


@contextmanager
def blas_threads(wish: Literal["one", "all"]) -> Iterator[None]:
    """Where blocks overlap, "all" prevails."""
    _count(wish, 1)
    try:
        yield
    finally:
        _count(wish, -1)


def _count(wish: str, change: int) -> None:
    with _lock:
        _wishes[wish] += change
        is_limited = _wishes["one"] and not _wishes["all"]
        if is_limited and not _limit:
            _limit.append(_libraries().limit(limits=1))
        elif _limit and not is_limited:
            _limit.pop().restore_original_limits()


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")
