"""What happened during one fit: its scans, warnings and notes, and the progress bar."""

import inspect
import sys
import threading
import time
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ivframe.errors import IvframeWarning

_NOT_THE_USER = ("ivframe.", "polars.", "contextlib", "functools")
_SECONDS_BEFORE_BAR = 1.5
_SECONDS_BETWEEN_REDRAWS = 0.2


@dataclass
class Scan:
    """One pass over the rows."""

    purpose: str
    kernel: str
    sql: str | None = None
    rows: int | None = None
    seconds: float = 0.0


class Journal:
    """The record of what the user is told about one fit. Each fit has its own."""

    def __init__(self, progress: bool | None = False, within: "Journal | None" = None) -> None:
        """A fit that is part of other work ends when the work it is `within` is cancelled."""
        self._within = within
        self.progress = progress
        self.scans: list[Scan] = []
        self.later_scans: list[Scan] = []
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.source_is_kept = False
        self.is_cancelled = False
        self._bar_wanted = _someone_is_watching() if progress is None else progress
        self._bar_due = time.monotonic() + (0 if progress else _SECONDS_BEFORE_BAR)
        self._rows_read = 0
        self._rows_expected: int | None = None

    def later(self) -> "Journal":
        """A journal for work after the fit, whose scans join `later_scans`."""
        journal = Journal(self.progress)
        journal.scans = self.later_scans
        return journal

    def note(self, message: str) -> None:
        """Keep a remark for the foot of the printed table. It must cast no doubt on a number."""
        if message not in self.notes:
            self.notes.append(message)

    def warn(self, message: str) -> None:
        """Keep a doubt, which is printed as a remark and also raised as a warning."""
        self.note(message)
        if message not in self.warnings:
            self.warnings.append(message)

    def raise_warnings(self) -> None:
        """Raise the warnings kept."""
        warn_the_user(self.warnings)

    def adopt(self, other: "Journal", lead: str) -> None:
        """Keep the remarks about one part of the work, each after `lead`."""
        for message in other.notes:
            (self.warn if message in other.warnings else self.note)(lead + message)

    def saw_sql(self, sql: str) -> None:
        """Attach a statement to the scan under way."""
        if self.scans:
            self.scans[-1].sql = sql

    def saw_rows(self, count: int) -> None:
        """Advance the bar of the scan under way, or end a fit that was cancelled."""
        self.stop_if_cancelled()
        self._rows_read += count

    def stop_if_cancelled(self) -> None:
        if self.is_cancelled or (self._within and self._within.is_cancelled):
            raise CancelledError

    @contextmanager
    def scan(self, purpose: str, kernel: str) -> Iterator[Scan]:
        """Time and record one pass over the rows."""
        scan = Scan(purpose, kernel)
        self.scans.append(scan)
        self._rows_read = 0
        self.stop_if_cancelled()
        started = time.perf_counter()
        with self._bar(f"scan {len(self.scans)}: {purpose}"):
            yield scan
        scan.seconds = time.perf_counter() - started
        self._rows_expected = max(self._rows_read, self._rows_expected or 0) or None

    @contextmanager
    def _bar(self, title: str) -> Iterator[None]:
        if not self._bar_wanted:
            yield
            return
        # A thread of its own keeps the clock moving while DuckDB holds this one.
        finished = threading.Event()
        drawer = threading.Thread(target=self._draw, args=(title, finished), daemon=True)
        drawer.start()
        try:
            yield
        finally:
            finished.set()
            drawer.join()

    def _draw(self, title: str, finished: threading.Event) -> None:
        wait = self._bar_due - time.monotonic()
        if wait > 0 and finished.wait(wait):
            return
        from tqdm import tqdm

        bar: Any = tqdm(
            desc=title,
            initial=self._rows_read,
            total=self._rows_expected,
            unit=" rows",
            unit_scale=True,
            leave=False,
        )
        with bar:
            while not (finished.wait(_SECONDS_BETWEEN_REDRAWS) or self.is_cancelled):
                bar.n = self._rows_read
                # A query on the user's own connection reports no rows, only time.
                bar.bar_format = None if bar.n else "{desc} [{elapsed}]"
                bar.refresh()


def warn_the_user(messages: Iterable[str]) -> None:
    """Raise each as a warning, attributed to the line that called the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USER):
        frame, level = frame.f_back, level + 1
    for message in dict.fromkeys(messages):
        warnings.warn(message, IvframeWarning, stacklevel=level)


def _someone_is_watching() -> bool:
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    return in_terminal or "ipykernel" in sys.modules
