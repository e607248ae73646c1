"""Makes a moment table in one scan of the rows."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np
import polars as pl

from ivframe import tuning
from ivframe.arrays import Floats, Integers
from ivframe.engine.backends.blas_threads import blas_threads
from ivframe.engine.backends.capabilities import Capability
from ivframe.engine.backends.choice import backend_for
from ivframe.engine.backends.row_backend import with_rows
from ivframe.engine.backends.stream.blocks import ScoreBlocks, usable_rows
from ivframe.engine.build import refusals
from ivframe.engine.build.pilot import Pilot
from ivframe.engine.moments import pairs
from ivframe.engine.moments.keys import as_text
from ivframe.engine.moments.merging import total
from ivframe.engine.moments.part import Contents, Part, added_by, check_range, no_fourths
from ivframe.engine.moments.source import MomentSource
from ivframe.engine.prepare.columns import finish, prepare
from ivframe.engine.prepare.design import CONSTANT, DesignColumn
from ivframe.engine.prepare.layout import WEIGHT, Layout
from ivframe.engine.scan.results import Census
from ivframe.engine.scan.spec import ScoreSpec
from ivframe.errors import DataError
from ivframe.formula import Column, Model, Term, Variable
from ivframe.journal import Journal
from ivframe.sources import BatchSource, RowSource, Source, Workspace


def summed(source: Source, contents: Contents, journal: Journal) -> MomentSource:
    workspace = Workspace(journal)
    with blas_threads("one"):
        part = workspace.run(lambda: _scan(source, contents, workspace))
    check_range(part, contents)
    if not part.rows:
        journal.warn("No row has a value in every column, so the moment table is empty.")
    return MomentSource(contents, [part])


def _scan(source: Source, contents: Contents, workspace: Workspace) -> Part:
    first, *rest = (Variable(Column(name), name) for name in contents.columns)
    terms = tuple(Term((variable,)) for variable in rest)
    request = replace(contents.request, models=(Model(first, terms, (), (), intercept=True),))
    backend = with_rows(backend_for(source, request), Capability.ROW_FUNCTIONS)
    _require_numbers(backend.row_source, contents, workspace)
    table, layout = prepare(backend.row_source, request, workspace)
    table = finish(table, layout, own_samples=False)
    # Every partition must have the same centres, for their sums to add up.
    pilot = backend.shared_pilot(table, layout)

    def work(rows: BatchSource) -> tuple[Census, Part]:
        census, totals = Census(), _Totals(contents, layout, pilot)
        with np.errstate(all="ignore"), closing(rows.batches()) as batches:
            for batch in batches:
                if (usable := usable_rows(batch, layout, census)).height:
                    totals.add(usable)
        return census, totals.part(census.rows_read)

    def add(ours: tuple[Census, Part], theirs: tuple[Census, Part]) -> tuple[Census, Part]:
        part = total(sorted((ours[1], theirs[1]), key=lambda each: not each.rows))
        _check_clusters(*part.cells.shape)
        return ours[0] + theirs[0], part

    with workspace.journal.scan("moments", "arrow"):
        census, part = table.fold(work, add)
    refusals.check_census(census, layout, request, workspace.journal)
    return part


def _require_numbers(source: RowSource, contents: Contents, workspace: Workspace) -> None:
    """A model would take text for a factor. Unknown names are left for `prepare` to report."""
    known = [name for name in contents.columns if name in source.columns]
    aliases = {name: f"c{i}" for i, name in enumerate(known)}
    for name, found in source.select(aliases, workspace)[1].items() if known else ():
        if not found.kind.is_numeric and found.stray is None:
            raise DataError(
                f"Column {name!r} has type {found.name}, and a moment table sums only numbers. "
                "Convert it, or make a dummy column for each level."
            )


def _check_clusters(clusters: int, sums: int) -> None:
    if clusters * sums > tuning.MOST_CLUSTER_CELLS:
        raise DataError(
            f"With {sums:,} sums for each of {clusters:,} or more clusters, the moment table would "
            "pass 2 GB. List fewer columns, or fit on the rows."
        )


class _Totals:
    """The sums of a moment table over the batches so far."""

    def __init__(self, contents: Contents, layout: Layout, pilot: Pilot | None) -> None:
        self._contents, self._layout, self._pilot = contents, layout, pilot
        self._rows, self._centres = 0, np.zeros(contents.width)
        self._scorer: ScoreBlocks | None = None
        count = len(pairs.pairs(contents.width)[0])
        self._products, self._cells = np.zeros(count), np.zeros((0, count))
        powers = contents.weight_powers
        self._fourths = np.zeros((powers, count, count)) if powers else no_fourths()
        self._keys = [layout.keys[name] for name in contents.clusters]
        self._seen: pl.DataFrame | None = None

    def add(self, batch: pl.DataFrame) -> None:
        self._rows += batch.height
        numbers = self._numbers(batch.select(self._keys)) if self._keys else None
        for rows, rooted, weighted in self._blocks(batch):
            if not self._by_pair:
                self._products += (rooted @ rooted.T)[pairs.pairs(len(rooted))]
                continue
            self._products += weighted.sum(axis=1)
            for fourths, block in zip(self._fourths, (rooted, weighted), strict=False):
                fourths += block @ block.T
            if numbers is not None:
                present, local = np.unique(numbers[rows], return_inverse=True)
                self._cells[present] += added_by(local, weighted.T, len(present))

    def part(self, rows_read: int) -> Part:
        keys = pl.DataFrame(schema=dict.fromkeys(self._keys, pl.String))
        if self._seen is not None:
            types = self._layout.types
            keys = pl.DataFrame(
                [
                    as_text(self._seen[key], types[name].name)
                    for name, key in zip(self._contents.clusters, self._keys, strict=True)
                ]
            )
        keys.columns = [f"key{i}" for i in range(keys.width)]
        dropped = rows_read - self._rows
        return Part(
            self._centres, self._rows, dropped, self._products, self._fourths, keys, self._cells
        )

    @property
    def _by_pair(self) -> bool:
        """Otherwise one product of matrices gives every sum."""
        return self._contents.robust or bool(self._keys)

    def _blocks(self, batch: pl.DataFrame) -> Iterator[tuple[slice, Floats, Floats]]:
        """The pairs, or else the columns, times the root of the weight and times the weight."""
        self._scorer = self._scorer or self._centred_on(batch)
        roots = np.sqrt(batch[WEIGHT].to_numpy()) if self._layout.is_weighted else None
        for rows, block in self._scorer.blocks(batch):
            yield rows, block, block if roots is None else block * roots[rows]

    def _centred_on(self, batch: pl.DataFrame) -> ScoreBlocks:
        """A median is a value of the column, so that integers stay exact."""
        values, width = self._layout.equations[0].values.values(), self._contents.width
        columns = [CONSTANT, *(DesignColumn(value, value) for value in values)]
        if self._pilot:
            self._centres[1:] = [self._pilot.spreads.get(v, (0.0,) * 3)[1] for v in values]
        else:
            self._centres[1:] = [batch[value].quantile(0.5, "lower") for value in values]
        factors = [(i, 0) for i in range(width)]
        if self._by_pair:
            factors = [(int(j), int(i)) for i, j in zip(*pairs.pairs(width), strict=True)]
        nothing = np.zeros((0, width))
        scores = ScoreSpec(columns, self._centres, nothing, factors, True, np.zeros(width))
        return ScoreBlocks(scores, self._layout)

    def _numbers(self, keys: pl.DataFrame) -> Integers:
        """Each row's place among the cells, which grow for the keys that are new."""
        seen = keys.clear() if self._seen is None else self._seen
        new = keys.unique(maintain_order=True).join(
            seen, on=self._keys, how="anti", maintain_order="left"
        )
        self._seen = seen = pl.concat([seen, new])
        _check_clusters(seen.height, len(self._products))
        self._cells.resize((seen.height, len(self._products)), refcheck=False)
        found = keys.join(seen.with_row_index(), on=self._keys, maintain_order="left")
        return found["index"].to_numpy().astype(np.int64)
