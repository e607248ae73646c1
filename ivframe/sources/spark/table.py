"""Rows that lie on Spark's executors. Work goes to them, and only its results come back."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial, reduce
from typing import Any, Self, TypeVar

import numpy as np
import polars as pl

from ivframe import tuning
from ivframe.errors import IvframeError
from ivframe.sources.databases import Batches
from ivframe.sources.spark.session import SparkDatabase, spark_errors
from ivframe.sources.spark.shipping import shipped
from ivframe.sources.tables import BatchSource, SqlTable

_Part = TypeVar("_Part")
_AddResults = Callable[[Any, Any], Any]

_RESULTS = "adder INT, result BINARY"


class SparkTable(SqlTable):
    """The rows of a query in Spark."""

    database: SparkDatabase

    def empty(self) -> pl.DataFrame:
        return pl.DataFrame(self._empty)

    def grouped(self, keys: Sequence[str]) -> Self:
        """With the rows that agree in `keys` in one partition, and next to each other."""
        with spark_errors():
            return self._of(self._frame.repartition(*keys).sortWithinPartitions(*keys))

    def joined(self, lookup: pl.DataFrame, keys: Sequence[str]) -> Self:
        """The rows whose `keys` are in `lookup`, with its other columns, which are doubles."""
        with spark_errors():
            schema = self._schema({name: name if name in keys else None for name in lookup.columns})
            rows = lookup.to_arrow(compat_level=pl.CompatLevel.oldest())
            small = self.database.session.createDataFrame(rows, schema)
            return self._of(self._frame.join(small, list(keys)))

    def mapped(
        self,
        function: Callable[[BatchSource], Iterable[pl.DataFrame]],
        like: Mapping[str, str | None],
    ) -> Self:
        """What `function` makes of each partition: columns typed `like` ours, or else doubles."""
        import pyarrow as pa

        ours = self._empty.schema
        schema = pa.schema((n, ours.field(c).type if c else pa.float64()) for n, c in like.items())
        task = partial(_mapping, function, self._empty, schema)
        with spark_errors():
            return self._of(self._frame.mapInArrow(shipped(task), self._schema(like)))

    def fold(
        self,
        work: Callable[[BatchSource], _Part],
        add: Callable[[_Part, _Part], _Part],
        *,
        is_large: bool = False,
    ) -> _Part:
        """Only one result reaches the driver. If a result `is_large`, many tasks add them up."""
        adding = shipped(partial(_adding, add))
        with spark_errors():
            task = shipped(partial(_working, work, self._empty))
            results = self._frame.mapInArrow(task, _RESULTS)
            if is_large:
                results = results.repartition(tuning.SPARK_ADDERS, "adder").mapInArrow(
                    adding, _RESULTS
                )
            results = results.repartition(1).mapInArrow(adding, _RESULTS)
        found = self.database.collected(results)["result"].to_pylist()
        total: _Part = pickle.loads(found[0]) if found else work(_TaskRows(iter(()), self._empty))
        if isinstance(total, IvframeError):
            raise total
        return total

    @cached_property
    def _frame(self) -> Any:
        return self.database.planned(self.query)

    @cached_property
    def _empty(self) -> Any:
        return self.database.collected(self._frame.limit(0))

    def _schema(self, like: Mapping[str, str | None]) -> Any:
        """Not as text, where what "timestamp" means is a setting of the session."""
        from pyspark.sql.types import DoubleType, StructField, StructType

        ours = self._frame.schema
        return StructType(
            [StructField(n, ours[c].dataType if c else DoubleType()) for n, c in like.items()]
        )

    def _of(self, frame: Any) -> Self:
        return self.querying(self.database.naming(frame))


class _TaskRows(BatchSource):
    """One task's rows, which can be read once, in the order in which Spark gives them."""

    def __init__(self, batches: Iterator[Any], empty: Any) -> None:
        self._batches, self._empty = batches, empty

    def empty(self) -> pl.DataFrame:
        return pl.DataFrame(self._empty)

    def batches(self, order: Sequence[str] = ()) -> Batches:
        """`SparkTable.grouped` has seen to any `order`."""
        schema = self._empty.schema  # which has a name for the time zone that polars knows
        return (pl.DataFrame(batch.cast(schema)) for batch in self._batches if batch.num_rows)


def _mapping(
    function: Callable[[BatchSource], Iterable[pl.DataFrame]],
    empty: Any,
    schema: Any,
    batches: Iterator[Any],
) -> Iterator[Any]:
    with np.errstate(all="ignore"):
        for frame in function(_TaskRows(batches, empty)):
            yield from frame[schema.names].to_arrow().cast(schema).to_batches()


def _working(
    work: Callable[[BatchSource], object], empty: Any, batches: Iterator[Any]
) -> Iterator[Any]:
    """A refusal travels as a result, or Spark would retry the task and bury the message."""
    try:
        with np.errstate(all="ignore"):
            result = work(_TaskRows(batches, empty))
    except IvframeError as error:
        result = error
    yield _packed(result)


def _adding(add: _AddResults, batches: Iterator[Any]) -> Iterator[Any]:
    def added(one: object, another: object) -> object:
        try:
            refusals = [each for each in (one, another) if isinstance(each, IvframeError)]
            return refusals[0] if refusals else add(one, another)
        except IvframeError as error:
            return error

    results = (pickle.loads(each.as_py()) for batch in batches for each in batch["result"])
    for first in results:
        with np.errstate(all="ignore"):
            yield _packed(reduce(added, results, first))


def _packed(result: object) -> Any:
    import pyarrow as pa
    from pyspark import TaskContext

    context = TaskContext.get()
    adder = pa.array([context.partitionId() % tuning.SPARK_ADDERS if context else 0], pa.int32())
    return pa.record_batch({"adder": adder, "result": pa.array([pickle.dumps(result)])})
