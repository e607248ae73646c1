"""Chooses the back end, once for a fit. Nothing else asks which one it is."""

from typing import cast

from ivframe.engine.backends.backend import Backend
from ivframe.engine.backends.capabilities import Capability
from ivframe.engine.backends.local import AutomaticBackend, SqlBackend, StreamBackend
from ivframe.engine.backends.spark.backend import SparkBackend
from ivframe.engine.backends.stored.backend import StoredBackend
from ivframe.engine.moments.source import MomentSource
from ivframe.engine.request import Compute, Request
from ivframe.sources import LocalSource, PolarsSource, Source, SparkSource

_LOCAL: dict[Compute, type[Backend]] = {
    "auto": AutomaticBackend,
    "sql": SqlBackend,
    "arrow": StreamBackend,
}


def backend_type(source: Source, compute: Compute = "auto") -> type[Backend]:
    if isinstance(source, MomentSource):
        return StoredBackend
    return SparkBackend if isinstance(source, SparkSource) else _LOCAL[compute]


def backend_for(source: Source, request: Request) -> Backend:
    return backend_type(source, request.compute)(source, request)


def in_polars(source: Source) -> PolarsSource:
    """The source as one that polars expressions can be added to, or its back end's refusal."""
    backend_type(source).require(Capability.POLARS_EXPRESSIONS, "A polars expression")
    return cast(LocalSource, source).as_polars()
