"""Turns a hang in a forked process into an error.

A fork copies the pools of polars without their threads, so work that is handed to them waits for
ever. polars does small jobs on the calling thread, and only a try shows which those are.
"""

import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial, wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

import polars as pl

from ivframe.errors import IvframeError
from ivframe.sources.resources import current_resources

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_IMPORTED_BY = os.getpid()
_FORKED_WITHOUT_EXEC = 0x40  # among the flags of a Linux process
_SECONDS_IDLE, _SECONDS_TO_ANSWER = 1.0, 1.0
_IDLE_SHARE = 0.03  # of a core, which the threads that only wait stay below


class ForkWatch:
    """A watch for work that hangs in a forked process.

    Call `check` again and again while waiting for work on another thread.
    """

    def __init__(self) -> None:
        self._since, self._used = time.monotonic(), time.process_time()

    def check(self) -> None:
        waited = time.monotonic() - self._since
        if waited < _SECONDS_IDLE:
            return
        is_idle = time.process_time() - self._used < _IDLE_SHARE * waited
        if is_idle and _is_forked() and _waits_for_polars() and not _polars_answers():
            raise IvframeError(
                "This process was forked after polars had started its threads, which a fork does "
                "not copy, so the work would never end. Start the workers with spawn, as in "
                "multiprocessing.get_context('spawn').Pool(), or use threads."
            )
        self._since, self._used = time.monotonic(), time.process_time()


def watched(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For work with polars outside a workspace. A forked process does it on another thread."""

    @wraps(function)
    def watching(*positional: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        if not _is_forked():
            return function(*positional, **named)
        outcome, watch = _started(partial(function, *positional, **named)), ForkWatch()
        while not wait([outcome], _SECONDS_IDLE).done:
            watch.check()
        return outcome.result()

    return watching


def _started(work: Callable[[], _Result]) -> Future[_Result]:
    """On a daemon thread, since an executor would wait for it at exit."""
    outcome, resources = Future[_Result](), current_resources()

    def run() -> None:
        try:
            with resources.applied():
                outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="ivframe", daemon=True).start()
    return outcome


def _is_forked() -> bool:
    """Linux also knows of a fork that came before this module was imported."""
    with suppress(OSError, ValueError, IndexError):
        flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
        if int(flags) & _FORKED_WITHOUT_EXEC:
            return True
    return os.getpid() != _IMPORTED_BY


def _waits_for_polars() -> bool:
    modules = (frame.f_globals.get("__name__", "") for frame in sys._current_frames().values())
    return any(module.startswith("polars.") for module in modules)


def _polars_answers() -> bool:
    """Whether each of its pools does a job, as they do while a query merely waits for its data."""

    def jobs() -> None:
        frame = pl.DataFrame({"a": [2, 1], "b": [1, 2]}).sort("a", "b")
        frame.lazy().filter(pl.col("a") > 1).collect(engine="streaming")

    return bool(wait([_started(jobs)], _SECONDS_TO_ANSWER).done)
