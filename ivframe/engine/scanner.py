"""Runs each scan on the kernel that suits it, and checks that the rows stay the same."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ivframe.arrays import Floats
from ivframe.engine.arrow_kernel import ArrowKernel
from ivframe.engine.choice import Work, choose_kernel
from ivframe.engine.design import MAX_COLUMNS
from ivframe.engine.request import Compute
from ivframe.engine.rows import PERIOD, Layout
from ivframe.engine.sql_kernel import SqlKernel
from ivframe.engine.sums import Grouping, Kernel, Levels, Scores, Sums
from ivframe.errors import DataError
from ivframe.journal import Journal, Scan
from ivframe.sources import SqlTable, Table

_EPSILON = float(np.finfo(np.float64).eps)


def source_changed() -> DataError:
    return DataError(
        "The source gave different rows on a later scan, so its sums do not belong together. It "
        "changed during the fit, has a random or order-dependent step, or can be read only once. "
        "Write it to Parquet or collect it, and fit on that."
    )


class Checksum:
    """Foretells from the first Gram matrix what a probe's sum of squares must be in later scans.

    The probe mixes every column and the keys' hash, so a changed value or pairing changes it.
    """

    def __init__(self, gram: Floats, scales: Floats, rows: int) -> None:
        norms = np.sqrt(np.diag(gram))
        # Unrelated irrational weights, so that columns which sum to zero do not cancel.
        mix = (1.5 + np.sin(np.arange(1.0, len(gram) + 1) ** 2)) / np.where(norms > 0, norms, 1.0)
        self.probe = mix * scales
        self._rows = rows
        self._expected = mix @ gram @ mix
        # A bound on the rounding of both sums, in whatever order they were added.
        self._tolerance = (1_000 + rows) * _EPSILON * (mix @ np.abs(gram) @ mix)

    def verify(self, sums: Sums) -> None:
        if sums.rows != self._rows or not abs(sums.checksum - self._expected) <= self._tolerance:
            raise source_changed()


class Scanner:
    """`rows` is a lower bound until the census gives the count."""

    def __init__(
        self,
        table: Table,
        layout: Layout,
        compute: Compute,
        journal: Journal,
        rows: int,
    ) -> None:
        self.layout = layout
        self.rows = rows
        self.periods = 0
        self._table = table
        self._compute = compute
        self._journal = journal

    def levels(self) -> Levels:
        with self._scan("levels of the factors", width=0) as (kernel, scan):
            levels = kernel.levels(MAX_COLUMNS)
            scan.rows = levels.rows
        return levels

    def census(self, scores: Scores) -> Sums:
        with self._scan("cross products", len(scores.pairs)) as (kernel, scan):
            sums = kernel.census(scores)
            self.rows = scan.rows = sums.rows
        if sums.census.first_period is not None and sums.census.last_period is not None:
            self.periods = sums.census.last_period - sums.census.first_period + 1
        return sums

    def sums(self, scores: Scores, grouping: Grouping, checksum: Checksum, purpose: str) -> Sums:
        keys: Sequence[str] = [self.layout.keys[name] for name in grouping.keys]
        keys = [*keys, PERIOD] if grouping.lags else keys
        lags = grouping.lags.last_lag(self.periods) if grouping.lags else None
        products = int(np.count_nonzero(scores.combinations))
        with self._scan(purpose, len(scores.pairs), products, bool(keys), lags) as (kernel, scan):
            sums = kernel.sums(scores, keys, grouping.lags)
            scan.rows = sums.rows
        checksum.verify(sums)
        return sums

    @contextmanager
    def _scan(
        self,
        purpose: str,
        width: int,
        products: int = 0,
        is_grouped: bool = False,
        lags: int | None = None,
    ) -> Iterator[tuple[Kernel, Scan]]:
        in_database = isinstance(self._table, SqlTable)
        is_kept = self._journal.source_is_kept
        work = Work(self.rows, width, products, is_grouped, lags, is_kept, in_database)
        name = choose_kernel(self._compute, work)
        # Overflow is looked for in the sums, where the column can be named.
        with self._journal.scan(purpose, name) as scan, np.errstate(all="ignore"):
            if name == "sql":
                yield SqlKernel(self._table, self.layout, self.rows, self.periods), scan
            else:
                yield ArrowKernel(self._table, self.layout), scan
