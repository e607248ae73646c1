"""Streams a LazyFrame, and raises if polars ends it early."""

import threading
from collections.abc import Generator
from queue import SimpleQueue

import polars as pl

_SECONDS_TO_STOP = 2.0


def batches_of(frame: pl.LazyFrame, *, in_order: bool) -> Generator[pl.DataFrame, None, None]:
    """`collect_batches` does the same, but takes a panic of polars for the end of the rows."""
    handed = SimpleQueue[pl.DataFrame | BaseException | None]()
    room, is_closed = threading.Semaphore(1), threading.Event()

    def hand_over(batch: pl.DataFrame) -> bool:
        room.acquire()
        if is_closed.is_set():
            room.release()
            return True
        handed.put(batch)
        return False

    def run() -> None:
        try:
            # "auto" would follow the user's setting, which may be to collect the whole source.
            frame.sink_batches(hand_over, maintain_order=in_order, engine="streaming")
            handed.put(None)
        except BaseException as error:
            handed.put(error)

    query = threading.Thread(target=run, name="ivframe", daemon=True)
    query.start()
    try:
        while (batch := handed.get()) is not None:
            if isinstance(batch, BaseException):
                raise batch
            room.release()
            yield batch
    finally:
        is_closed.set()
        room.release()
        # Python aborts if it exits while polars is still calling into it.
        if threading.current_thread() is not query:
            query.join(_SECONDS_TO_STOP)
