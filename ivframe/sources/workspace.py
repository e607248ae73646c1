"""The life of one fit's reading: its thread, its private database, and their clean end."""

import atexit
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from ivframe.journal import Journal
from ivframe.sources.databases import BorrowedDatabase, Database, PrivateDatabase
from ivframe.sources.reading import reading

_Result = TypeVar("_Result")
_Database = TypeVar("_Database", bound=Database)

_SECONDS_TO_STOP = 2.0
_SECONDS_BETWEEN_LOOKS = 0.05


class Workspace:
    """Whatever is entered in `cleanup` is closed when `run` ends."""

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self.cleanup = ExitStack()
        self._private: PrivateDatabase | None = None
        self._databases: list[Database] = []

    @property
    def database(self) -> PrivateDatabase:
        self._private = self._private or self.another_database()
        return self._private

    @cached_property
    def folder(self) -> Path:
        """For files that last only as long as the work."""
        with reading():
            return Path(self.cleanup.enter_context(tempfile.TemporaryDirectory(prefix="ivframe-")))

    def another_database(self) -> PrivateDatabase:
        with reading():
            return self.watching(PrivateDatabase(self.journal, self.cleanup))

    def borrow(self, relation: Any) -> BorrowedDatabase:
        return self.watching(BorrowedDatabase(relation, self.journal))

    def watching(self, database: _Database) -> _Database:
        """Its statements are interrupted if the work is."""
        self._databases.append(database)
        return database

    def run(self, work: Callable[[], _Result]) -> _Result:
        """Do `work` on another thread, since DuckDB and polars can miss Ctrl-C on this one."""
        outcome: Future[_Result] = Future()

        def serve() -> None:
            try:
                with self.cleanup:
                    result = work()
                outcome.set_result(result)
            except BaseException as error:
                outcome.set_exception(error)

        worker = threading.Thread(target=serve, name="ivframe", daemon=True)
        worker.start()
        try:
            while not outcome.done():
                wait([outcome], _SECONDS_BETWEEN_LOOKS)
        except BaseException:
            self._stop(outcome)
            # Python aborts if it exits while the thread is still closing DuckDB.
            atexit.register(worker.join, _SECONDS_TO_STOP)
            raise
        return outcome.result()

    def _stop(self, outcome: Future[Any]) -> None:
        """polars cannot be stopped between batches. If none comes, the thread is left to wait."""
        self.journal.is_cancelled = True
        deadline = time.monotonic() + _SECONDS_TO_STOP
        while not outcome.done() and time.monotonic() < deadline:
            for database in self._databases:
                database.interrupt()
            wait([outcome], _SECONDS_BETWEEN_LOOKS)
