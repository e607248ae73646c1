"""The life of one fit's reading: its thread, its private database, and their clean end."""

import atexit
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from ivframe.journal import Journal
from ivframe.sources.databases import BorrowedDatabase, PrivateDatabase, SqlEngine
from ivframe.sources.forks import ForkWatch
from ivframe.sources.reading import reading
from ivframe.sources.resources import Resources, current_resources

_Result = TypeVar("_Result")
_Database = TypeVar("_Database", bound=SqlEngine)

_SECONDS_TO_STOP = 2.0
_SECONDS_BETWEEN_LOOKS = 0.05

# Its `workspace` is the one that this thread works for.
_serving = threading.local()


class Workspace:
    """Whatever is entered in `cleanup` is closed when `run` ends."""

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self.cleanup = ExitStack()
        self.resources: Resources = current_resources()
        self._outer: Workspace | None = getattr(_serving, "workspace", None)
        self._instance: Any = None
        self._private: PrivateDatabase | None = None
        self._databases: list[SqlEngine] = []

    @property
    def database(self) -> PrivateDatabase:
        self._private = self._private or self.another_database()
        return self._private

    @cached_property
    def folder(self) -> Path:
        """For files that last only as long as the work."""
        return Path(self.cleanup.enter_context(self.resources.temporary_folder()))

    def another_database(self) -> PrivateDatabase:
        """All are connections to one DuckDB, each group's too, so that one limit bounds them."""
        owner = self._outer or self
        is_first = owner._instance is None
        with reading():
            owner._instance = owner._instance or owner._opened_instance()
            connection = self.cleanup.enter_context(owner._instance.cursor())
            resources = self.resources if is_first else None
            return self.watching(PrivateDatabase(self.journal, connection, resources))

    def _opened_instance(self) -> Any:
        import duckdb

        settings = self.resources.duckdb_settings(str(self.folder / "duckdb"))
        opened = duckdb.connect(config={**settings, "preserve_insertion_order": False})
        return self.cleanup.enter_context(opened)

    def borrow(self, relation: Any) -> BorrowedDatabase:
        return self.watching(BorrowedDatabase(relation, self.journal))

    def watching(self, database: _Database) -> _Database:
        """Its statements are interrupted if the work is."""
        self._databases.append(database)
        return database

    def run(
        self, work: Callable[[], _Result], within: AbstractContextManager[object] | None = None
    ) -> _Result:
        """Do `work` on another thread, since DuckDB and polars can miss Ctrl-C on this one.

        That thread enters `within` first.
        """
        outcome: Future[_Result] = Future()

        def serve() -> None:
            _serving.workspace = self
            try:
                # Closing a file can fail too, as on a full disk.
                with self.resources.applied(), reading(), self.cleanup, within or nullcontext():
                    result = work()
                outcome.set_result(result)
            except BaseException as error:
                outcome.set_exception(error)

        worker = threading.Thread(target=serve, name="ivframe", daemon=True)
        forks = ForkWatch()
        try:
            worker.start()  # which waits, and so can be interrupted with the work under way
            while not outcome.done():
                wait([outcome], _SECONDS_BETWEEN_LOOKS)
                forks.check()
                if self._outer:  # Ctrl-C reaches only the main thread
                    self._outer.journal.stop_if_cancelled()
            worker.join()
        except BaseException:
            self._stop(outcome)
            if outcome.done():
                worker.join()
            elif worker.is_alive():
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
