"""The kernel that has a database aggregate the sums."""

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from ivframe.engine.backends.backend import RowKernel
from ivframe.engine.backends.sql import time as time_sql
from ivframe.engine.backends.sql.steps import (
    Vectors,
    all_known,
    is_usable,
    score_matrix,
    scores_step,
    totals_step,
)
from ivframe.engine.expressions.templates import nested, render, select_list
from ivframe.engine.prepare.layout import TAG, WEIGHT, Layout
from ivframe.engine.scan.results import (
    Census,
    Extent,
    Levels,
    Sums,
    SumsByPattern,
    TimedScores,
    check_rounded_key,
)
from ivframe.engine.scan.spec import Reduction, ScoreSpec
from ivframe.sources import BatchSource, SqlTable, Table

# In DuckDB an aggregate for each entry of the matrix runs ten times as fast as a group for each of
# its rows, but planning it takes about as long as this many rows do.
_ROWS_THAT_REPAY_PLANNING = 20_000
_ALWAYS_BY_ENTRY, _NEVER_BY_ENTRY = 16, 256

_Fetched = tuple[Sums, list[Any]]


class SqlKernel(RowKernel):
    """The kernel that writes a scan as one query."""

    name = "sql"
    _plans_many_aggregates = True

    def __init__(self, table: Table, layout: Layout, extent: Extent) -> None:
        self._table = table.as_sql()
        self._layout = layout
        self._extent = extent
        self._complete = all_known(layout, [*layout.finite, *layout.present])

    def levels(self, most: int) -> Levels:
        factors = [factor.column for factor in self._layout.factors]
        sql = render(
            "levels",
            prepared=nested(self._table.query),
            usable=is_usable(self._layout),
            factors=", ".join(factors),
            sets=", ".join(f"({factor})" for factor in factors),
            first=factors[0],
            limit=(most + 1) * len(factors) + 1,
        )
        levels = Levels({factor: set() for factor in factors})
        for rows, tags, is_first, *values in self._table.database.fetch(sql):
            for factor, value in zip(factors, values, strict=True):
                if value is not None:
                    levels.values[factor].add(value)
            if is_first:
                levels.rows += rows
                levels.tags += tags
        return levels

    def census(self, scores: ScoreSpec) -> Sums:
        layout, used = self._layout, "FILTER (WHERE weight IS NOT NULL)"
        tallies = {"rows_read": "count(*)"}
        if layout.is_weighted:
            tallies["negative_weights"] = f"count_if({WEIGHT} < 0 AND {self._complete})"
            tallies["fractional_weights"] = "count_if(weight <> floor(weight))"
        if layout.tagged:
            tallies["tags"] = f"sum({TAG}) {used}"
        doubles = [*layout.finite, *layout.optional]
        infinite = [f"count_if(isinf({column}))" for column in doubles]
        observed = [f"count_if({mask}) {used}" for mask in layout.masks]
        ends = [f"{end}({key}) {used}" for key in layout.integers for end in ("min", "max")]
        largest = [f"max(abs({key})) {used}" for key in layout.rounded_keys]
        census = [*tallies.values(), *infinite, *observed, *ends, *largest]
        width = len(scores.pairs)
        step = scores_step(self._table.query, layout, scores)
        parts = self._products([step], "scores", width, census=census)
        sums, fetched = parts[0] if parts else _empty(width, len(census))
        counts = iter(fetched)
        sums.census = Census(
            **{name: next(counts) for name in tallies},
            infinite={column: next(counts) for column in doubles},
            observed={mask: next(counts) for mask in layout.masks},
            ranges={
                key: range(int(next(counts)), int(next(counts)) + 1) for key in layout.integers
            },
        )
        for name in layout.rounded_keys.values():
            check_rounded_key(name, next(counts))
        return sums

    def sums(self, scores: ScoreSpec, reductions: Sequence[Reduction]) -> list[Sums | None]:
        """Totals by any sets of keys share a query. Sums by row, and folds, have their own."""
        first = reductions[0]
        if first.fold:
            return [self._fold(scores, first), *[None] * len(reductions[1:])]
        shared = [each for each in reductions if each.keys and not each.fold]
        shared = shared if first.keys else [first]
        found = self._outer(scores, shared)
        return [found[shared.index(each)] if each in shared else None for each in reductions]

    def with_partners(self, scores: ScoreSpec, time: str, ways: time_sql.Ways) -> SqlTable:
        """The rows that `read_partners` takes."""
        width, steps = len(scores.pairs), [self._scores(scores)[1]]
        if (lags := ways[0][2]) is None:
            steps.append(time_sql.partners_in_clusters(width, time, ways))
        else:
            keys = ways[0][1]
            steps += [
                totals_step(width, [keys])[0],
                time_sql.partners_within_lags(width, time, keys, lags, self._extent),
            ]
        return self._table.querying("\n".join(steps))

    def by_pattern(self, scores: ScoreSpec, most: int) -> SumsByPattern | None:
        masks = self._layout.masks
        steps, width = [self._scores(scores)[1]], len(scores.pairs)
        parts = self._products(steps, "scores", width, census=masks, split=masks, most=most + 1)
        if len(parts) > most:
            return None
        return {tuple(key): sums for sums, key in parts if sums.rows}

    def _scores(self, scores: ScoreSpec, keys: Sequence[str] = ()) -> tuple[SqlTable, str]:
        """A table, and a query's first step on it, which gives the scores and at least `keys`."""
        return self._table, scores_step(self._table.query, self._layout, scores)

    def _outer(self, scores: ScoreSpec, reductions: Sequence[Reduction]) -> list[Sums]:
        vectors = Vectors.of(len(scores.pairs), reductions, self._extent)
        steps, split = [self._scores(scores)[1], *vectors.steps], ["part"] * vectors.has_parts
        found = self._products(
            steps,
            vectors.relation,
            vectors.width,
            lagged=vectors.is_lagged,
            census=split,
            split=split,
            most=len(reductions),
        )
        return vectors.separated({part[0] if part else 0: sums for sums, part in found})

    def _fold(self, scores: ScoreSpec, reduction: Reduction) -> Sums:
        (table, first), width = self._scores(scores, reduction.keys), len(scores.pairs)
        query = "\n".join([first, totals_step(width, [reduction.keys])[0], "SELECT * FROM totals"])
        return table.querying(query).fold(partial(_folded, reduction, width), Sums.__add__)

    def _products(
        self,
        steps: list[str],
        relation: str,
        width: int,
        *,
        lagged: bool = False,
        census: Sequence[str] = (),
        split: Sequence[str] = (),
        most: int = 1,
    ) -> list[_Fetched]:
        """The sums and the `census` within each value of `split`, up to `most` of them."""
        repays = self._plans_many_aggregates and self._extent.rows > _ROWS_THAT_REPAY_PLANNING
        by_entry = width <= (_NEVER_BY_ENTRY if repays else _ALWAYS_BY_ENTRY)
        products = _products_by_entry if by_entry else _products_by_row
        height, groups = (1, [*split]) if by_entry else (width, [*split, "position"])
        steps.append(
            render(
                "products" if by_entry else "products_wide",
                products=select_list(products(width, lagged)),
                census=f",\n    {select_list(census)}" if census else "",
                relation=relation,
                width=width,
                scores=select_list(f"s{i}" for i in range(width)),
            )
        )
        if groups:
            order = ", ".join(f"{group} ASC" for group in groups)
            steps.append(render("groups", keys=", ".join(groups), order=order, limit=most * height))
        result = self._table.database.fetch("\n".join(steps))
        result = [tuple(0 if value is None else value for value in row) for row in result]
        return [
            _decoded(result[start : start + height], width, len(census), lagged)
            for start in range(0, len(result), height)
        ]


def read_partners(table: BatchSource, time: str, take: Callable[[TimedScores], None]) -> Sums:
    sums = Sums(np.empty(0))
    with closing(table.batches()) as batches:
        for batch in batches:
            sums.rows += batch.height
            sums.checksum += float(batch["checksum"].sum())
            parts = (batch.select(f"^{kind}[0-9]+$").to_numpy(order="c") for kind in "sea")
            take(TimedScores(batch[time], batch["weight"].to_numpy(), *parts))
    return sums


def _folded(reduction: Reduction, width: int, totals: BatchSource) -> Sums:
    """What the reduction's function makes of the groups' totals, added up."""
    assert reduction.fold
    sums = Sums(np.zeros(()))
    with closing(totals.batches()) as batches:
        for batch in batches:
            made = reduction.fold(batch[list(reduction.keys)], score_matrix(batch, width))
            sums += Sums(
                made, batch.height, int(batch["n_rows"].sum()), float(batch["checksum"].sum())
            )
    return sums


def _decoded(rows: list[tuple[Any, ...]], width: int, census: int, lagged: bool) -> _Fetched:
    """One row holds a matrix's upper triangle, and several hold its rows."""
    end = len(rows[0]) - census
    entries = np.array([row[3:end] for row in rows], dtype=np.float64)
    if len(rows) == 1:
        outer = np.zeros((width, width))
        outer[np.triu_indices(width)] = entries[0]
        outer += np.triu(outer, 1).T
    else:
        outer = entries + entries.T if lagged else entries
    return Sums(outer, *rows[0][:3]), list(rows[0][end:])


def _empty(width: int, census: int) -> _Fetched:
    return Sums(np.zeros((width, width))), [0] * census


def _products_by_entry(width: int, lagged: bool) -> list[str]:
    entry = "sum(s{0} * h{1} + s{1} * h{0})" if lagged else "sum(s{0} * s{1})"
    return [entry.format(i, j) for i in range(width) for j in range(i, width)]


def _products_by_row(width: int, lagged: bool) -> list[str]:
    return [f"sum(score * {'h' if lagged else 's'}{j})" for j in range(width)]
