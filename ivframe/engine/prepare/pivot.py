"""Turns a long table into a wide one: a row for each time, and an equation for each unit.

The rows are sorted by time, which can spill, and the wide table goes to a temporary file.
"""

import uuid
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import pairwise

import numpy as np
import polars as pl

from ivframe import tuning
from ivframe.engine.backends.stream.blocks import usable_rows
from ivframe.engine.expressions.to_sql import RawLevel
from ivframe.engine.prepare.design import MAX_COLUMNS, labelled, plain
from ivframe.engine.prepare.layout import PERIOD, WEIGHT, Equation, Layout
from ivframe.engine.request import Request
from ivframe.engine.scan.results import Census, source_changed
from ivframe.errors import DataError
from ivframe.journal import Journal
from ivframe.sources import BatchSource, PolarsTable, Table, Workspace, reading

# All the rows, and those of each unit.
_Counts = tuple[int, Counter[RawLevel]]


class Pivot:
    """The wide form of a long table. `census` tells what became of the rows, once it is made."""

    def __init__(self, layout: Layout, request: Request) -> None:
        assert layout.unit
        self.census = Census()
        self._layout = layout
        self._unit, self.time = layout.unit, layout.keys[str(request.time)]
        self._labels = {**layout.finite, **layout.present}
        self._own = [*layout.equations[0].columns, *layout.equations[0].extras]
        self._keys = {
            name: key
            for name, key in layout.keys.items()
            if name != request.panel or name in request.clusters
        }
        shared = [*self._keys.values(), WEIGHT, PERIOD]
        self._shared = [column for column in shared if column in self._labels]
        self._rows_read = Counter[RawLevel]()
        self._names: dict[RawLevel, str] = {}

    def find_units(self, long: Table, journal: Journal) -> int:
        """Scan for the units, which everything else here needs, and return the number of rows."""
        with journal.scan("units of the panel", "arrow") as scan:
            rows, self._rows_read = long.fold(self._count_units, self._added_counts)
            scan.rows = rows
        self._names = labelled(self._unit, self._rows_read)
        return rows

    def layout(self) -> Layout:
        def columns(labels: dict[str, str]) -> dict[str, str]:
            own = {
                _of_unit(column, number): f"[{name}]{labels[column]}"
                for number, name in enumerate(self._names.values())
                for column in self._own
                if column in labels
            }
            return own | {column: labels[column] for column in self._shared if column in labels}

        return Layout(
            equations=[self._equation(number, unit) for number, unit in enumerate(self._names)],
            finite=columns(self._layout.finite),
            present=columns(self._layout.present),
            keys=self._keys,
            types=self._layout.types,
            step=self._layout.step,
            integers=[column for column in self._layout.integers if column in self._shared],
        )

    def long_columns(self) -> dict[str, str]:
        """For each column of the wide table, the one of the long table that it comes from."""
        own = {_of_unit(c, number): c for number in range(len(self._names)) for c in self._own}
        return own | {column: column for column in self._shared}

    def in_a_file(self, long: BatchSource, workspace: Workspace) -> PolarsTable | None:
        """The wide table, or None if no row is usable."""
        import pyarrow.parquet as pq

        path, writer = workspace.folder / f"{uuid.uuid4().hex}.parquet", None
        with reading():
            for rows in self.widened(long, self.census):
                wide = rows.to_arrow()
                writer = writer or workspace.cleanup.enter_context(
                    pq.ParquetWriter(path, wide.schema, compression="none", use_dictionary=False)
                )
                writer.write_table(wide)
            if writer is None:
                return None
            writer.close()
        return PolarsTable(pl.scan_parquet(path, glob=False, hive_partitioning=False), workspace)

    def _count_units(self, long: BatchSource) -> _Counts:
        counts: _Counts = 0, Counter()
        with closing(long.batches()) as batches:
            for batch in batches:
                units = batch[self._unit.column].drop_nulls()
                units = units.filter(units.is_finite()) if units.dtype.is_float() else units
                own = Counter(dict(units.value_counts().iter_rows()))
                counts = self._added_counts(counts, (batch.height, own))
        return counts

    def _added_counts(self, ours: _Counts, theirs: _Counts) -> _Counts:
        most = MAX_COLUMNS // (len(self._layout.equations[0].columns) + 1)
        if len(units := ours[1] + theirs[1]) > most:
            raise DataError(
                f"{self._unit.label!r} has more than {most:,} units. With an equation for each, "
                f"the system would pass the limit of {MAX_COLUMNS:,} columns. Fit fewer units, or "
                "pool them in one equation with ols or tsls."
            )
        return ours[0] + theirs[0], units

    def _equation(self, number: int, unit: RawLevel) -> Equation:
        long = self._layout.equations[0]
        return replace(
            long,
            name=self._names[unit],
            values={key: _of_unit(column, number) for key, column in long.values.items()},
            factors={
                key: replace(factor, column=_of_unit(factor.column, number))
                for key, factor in long.factors.items()
            },
            rows_read=self._rows_read[unit],
            unit=plain(unit),
            extras=[_of_unit(column, number) for column in long.extras],
        )

    def widened(self, long: BatchSource, census: Census) -> Iterator[pl.DataFrame]:
        return map(self._wide, self._whole_periods(long, census))

    def _whole_periods(self, long: BatchSource, census: Census) -> Iterator[pl.DataFrame]:
        """The usable rows in order of time, in frames that split no period."""
        step = 1 + tuning.PIVOT_PIECE_CELLS // (len(self._own) * max(len(self._names), 1))
        held = None
        with closing(long.batches(order=[self.time])) as batches:
            for batch in batches:
                with np.errstate(all="ignore"):
                    usable = usable_rows(batch, self._layout, census)
                rows = usable if held is None else pl.concat([held, usable])
                if rows.is_empty():
                    continue
                # The last period may go on in the next batch.
                starts = np.flatnonzero(np.diff(rows[self.time].rle_id().to_numpy())) + 1
                edges = [0, *starts[step - 1 : -1 : step].tolist(), *starts[-1:].tolist()]
                yield from (rows[start:end] for start, end in pairwise(edges))
                held = rows[edges[-1] :]
                self._refuse_repeats(held)
        if held is not None:
            yield held

    def _wide(self, rows: pl.DataFrame) -> pl.DataFrame:
        periods = rows[self.time].rle_id().to_numpy()
        numbers = {unit: number for number, unit in enumerate(self._names)}
        units = rows[self._unit.column].replace_strict(numbers, default=None, return_dtype=pl.Int32)
        if units.has_nulls():
            raise source_changed()
        positions = np.full((len(numbers), periods[-1] + 1), -1)
        positions[units.to_numpy(), periods] = np.arange(rows.height)
        if (positions >= 0).sum() < rows.height:
            self._refuse_repeats(rows)

        shared = rows.select(self._shared)[positions.max(axis=0)]
        for column in shared:
            if (differs := rows[column.name] != column.gather(periods)).any():
                time = rows[self.time].filter(differs)[0]
                raise DataError(
                    f"{self._labels[column.name]!r} differs between units where "
                    f"{self._labels[self.time]!r} is {time}. In a system each period is one "
                    "observation of all the equations, so it has one weight and one cluster. Use "
                    "a column that is the same for all units in a period."
                )
        own = rows.select(self._own)
        gathered = own[pl.Series(positions.ravel()).replace(-1, None)].iter_slices(shared.height)
        return pl.DataFrame(
            [
                *shared,
                *(c.alias(_of_unit(c.name, n)) for n, unit in enumerate(gathered) for c in unit),
            ]
        )

    def _refuse_repeats(self, rows: pl.DataFrame) -> None:
        places = rows.select(self._unit.column, self.time)
        if (repeated := places.is_duplicated()).any():
            unit, time = places.filter(repeated).row(0)
            raise DataError(
                f"The time column {self._labels[self.time]!r} repeats the period {time} where "
                f"{self._unit.label!r} is {unit}. Remove the duplicates."
            )


def _of_unit(column: str, number: int) -> str:
    return f"{column}_{number}"
