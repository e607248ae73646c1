"""Batches made in Python as a LazyFrame."""

import threading
from collections.abc import Callable, Iterator

import polars as pl
from polars.io.plugins import register_io_source

from ivframe.sources.databases import Batches
from ivframe.sources.reading import reading
from ivframe.sources.workspace import Workspace


class Feed:
    """A LazyFrame's supply of batches that are made in Python.

    polars may abandon a scan, and so leave a file open or a connection busy. The streams therefore
    end with the workspace that is attached. `open_batches` takes it, and the names of the columns
    wanted.
    """

    def __init__(
        self, schema: pl.Schema, open_batches: Callable[[list[str], Workspace], Batches]
    ) -> None:
        self._schema = schema
        self._open_batches = open_batches
        self._streams: list[Batches] = []
        self._reading = threading.Lock()
        self._workspace: Workspace | None = None

    def frame(self) -> pl.LazyFrame:
        return register_io_source(self._scan, schema=self._schema)

    def attach(self, workspace: Workspace) -> None:
        self._workspace = workspace
        workspace.cleanup.callback(self._close)

    def _scan(
        self, names: list[str] | None, predicate: pl.Expr | None, rows: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        with self._reading:
            if self._workspace is None:
                return
            stream = self._open_batches(names or self._schema.names(), self._workspace)
            resources = self._workspace.resources  # since this runs on a thread of polars
            self._streams.append(stream)
        while rows is None or rows > 0:
            with self._reading, resources.applied(), reading():
                batch = next(stream, None) if self._workspace else None
            if batch is None:
                return
            if rows is not None:
                batch, rows = batch.head(rows), rows - batch.height
            yield batch if predicate is None else batch.filter(predicate)
        with self._reading:
            stream.close()

    def _close(self) -> None:
        self._workspace = None
        with self._reading:
            while self._streams:
                self._streams.pop().close()
