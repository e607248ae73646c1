"""The kernel that has DuckDB aggregate the sums."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from ivframe.arrays import Floats
from ivframe.engine.backends.sql import time as time_sql
from ivframe.engine.expressions.templates import nested, render, select_list
from ivframe.engine.expressions.to_sql import literal, to_sql
from ivframe.engine.prepare.design import DesignColumn
from ivframe.engine.prepare.layout import PERIOD, STRATUM, TAG, WEIGHT, Layout
from ivframe.engine.scan.spec import (
    Census,
    Extent,
    LagKernel,
    Levels,
    ScoreSpec,
    Sums,
    SumsByPattern,
    TimedScores,
    check_rounded_key,
)
from ivframe.formula import Column, Expression, Number, apply, joined
from ivframe.sources import SparkTable, SqlTable, Table

# In DuckDB an aggregate for each entry of the matrix runs ten times as fast as a group for each of
# its rows, but planning it takes about as long as this many rows do.
_ROWS_THAT_REPAY_PLANNING = 20_000
_ALWAYS_BY_ENTRY, _NEVER_BY_ENTRY = 16, 256

_Fetched = tuple[Sums, list[Any]]


class SqlKernel:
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
        step = scores_step(self._table, layout, scores, counts_drops=True)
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

    def sums(self, scores: ScoreSpec, keys: Sequence[str], lags: LagKernel | None) -> Sums:
        width = len(scores.pairs)
        steps, relation = grouping_steps(width, keys, lags, self._extent)
        steps.insert(0, self._scores(scores))
        parts = self._products(steps, relation, width, lagged=lags is not None)
        return (parts[0] if parts else _empty(width, 0))[0]

    def histories(self, scores: ScoreSpec, keys: Sequence[str], order: int) -> Sums:
        width = len(scores.pairs)
        steps = [
            self._scores(scores),
            totals_step(width, keys),
            time_sql.histories(width, keys, order),
        ]
        ((sums, _),) = self._products(steps, "histories", 1 + width * (order + 1)) or [_empty(0, 0)]
        return sums

    def with_partners(self, scores: ScoreSpec, time: str, ways: time_sql.Ways) -> SqlTable:
        """The rows that `read_partners` takes."""
        width, steps = len(scores.pairs), [self._scores(scores)]
        if (lags := ways[0][2]) is None:
            steps.append(time_sql.partners_in_clusters(width, time, ways))
        else:
            keys = ways[0][1]
            steps += [
                totals_step(width, keys),
                time_sql.partners_within_lags(width, time, keys, lags, self._extent),
            ]
        return self._table.querying("\n".join(steps))

    def by_pattern(self, scores: ScoreSpec, most: int) -> SumsByPattern | None:
        masks = self._layout.masks
        steps, width = [self._scores(scores)], len(scores.pairs)
        parts = self._products(steps, "scores", width, census=masks, split=masks, most=most + 1)
        if len(parts) > most:
            return None
        return {tuple(key): sums for sums, key in parts if sums.rows}

    def _scores(self, scores: ScoreSpec) -> str:
        return scores_step(self._table, self._layout, scores)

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
        in_duckdb = not isinstance(self._table, SparkTable)
        repays = in_duckdb and self._extent.rows > _ROWS_THAT_REPAY_PLANNING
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


def read_partners(table: Table, time: str, take: Callable[[TimedScores], None]) -> Sums:
    sums = Sums(np.empty(0))
    with closing(table.batches()) as batches:
        for batch in batches:
            sums.rows += batch.height
            sums.checksum += float(batch["checksum"].sum())
            parts = (batch.select(f"^{kind}[0-9]+$").to_numpy(order="c") for kind in "sea")
            take(TimedScores(batch[time], batch["weight"].to_numpy(), *parts))
    return sums


def scores_step(
    table: SqlTable, layout: Layout, scores: ScoreSpec, *, counts_drops: bool = False
) -> str:
    usable = is_usable(layout)
    if isinstance(table, SparkTable) and not counts_drops:
        table, usable = only_usable(table, layout), "true"
    shifted = zip(scores.columns, scores.shifts.tolist(), strict=True)
    columns = [f"{_column(*pair)} AS x{i}" for i, pair in enumerate(shifted)]
    combinations = [
        f"{_combination(weights)} AS x{i}"
        for i, weights in enumerate(scores.combinations, start=len(columns))
    ]
    factor = join = ""
    if scores.by_stratum:
        pairs = (f"({literal(key)}, {literal(x)})" for key, x in scores.by_stratum.items())
        values = f"(VALUES {select_list(pairs)}) AS factors (level, factor)"
        factor, join = " * factor", f"\n    LEFT JOIN {values} ON level = {STRATUM}"
    takes_root = scores.root_weight and layout.is_weighted
    combinations += [
        f"{_combination(scores.probe)} AS probe",
        f"{'sqrt(weight)' if takes_root else 'weight'}{factor} AS scale",
    ]
    products = [
        f"x{i} * {f'(x{j} * scale)' if j else 'scale'} AS s{k}"
        for k, (i, j) in enumerate(scores.pairs)
    ]
    return render(
        "scores",
        prepared=nested(table.query),
        usable=usable,
        join=join,
        weight=WEIGHT if layout.is_weighted else "1e0",
        columns=select_list(columns),
        combinations=select_list(combinations),
        scores=select_list(products),
    )


def only_usable(table: SparkTable, layout: Layout) -> SparkTable:
    """Under a join, Spark's planning time doubles with each column in any one condition.

    It takes a conjunction apart, and draws nothing from a condition that it cannot foresee.
    """
    usable = is_usable(layout)
    # One condition covers all the equations' columns, or beside lags all those of a term.
    if layout.masks or PERIOD in layout.present:
        usable = f"({usable}) OR spark_partition_id() < 0"
    return table.querying(f"SELECT * FROM ({table.query}) WHERE {usable}")


def is_usable(layout: Layout) -> str:
    complete = all_known(layout, [*layout.finite, *layout.present])
    return complete + (f" AND {WEIGHT} > 0" if layout.is_weighted else "")


def all_known(layout: Layout, columns: Sequence[str]) -> str:
    checks = (f"isfinite({c})" if c in layout.finite else f"{c} IS NOT NULL" for c in columns)
    return " AND ".join(checks)


def grouping_steps(
    width: int, keys: Sequence[str], lags: LagKernel | None, extent: Extent
) -> tuple[list[str], str]:
    """The steps from the scores to the vectors that are multiplied, and the last one's name."""
    if lags is not None:
        return [totals_step(width, keys), time_sql.smoothed(width, keys, lags, extent)], "smoothed"
    return ([totals_step(width, keys)], "totals") if keys else ([], "scores")


def totals_step(width: int, keys: Sequence[str]) -> str:
    totals = select_list(f"sum(s{i}) AS s{i}" for i in range(width))
    return render("totals", keys=", ".join(keys), totals=totals)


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


def _column(column: DesignColumn, shift: float) -> str:
    value = column.value or "1e0"
    value = f"{value} - {literal(shift)}" if shift else value
    if column.levels:
        at_level = " AND ".join(f"{factor} = {literal(level)}" for factor, level in column.levels)
        value = f"CASE WHEN {at_level} THEN {value} ELSE 0e0 END"
    value = f"{value} - {column.less}" if column.less else value
    return f"CASE WHEN {column.mask} THEN {value} ELSE 0e0 END" if column.mask else value


def _combination(weights: Floats) -> str:
    terms: list[Expression] = [
        apply("*", Number(weight), Column(f"x{i}"))
        for i, weight in enumerate(weights.tolist())
        if weight
    ]
    return to_sql(joined("+", terms or [Number(0.0)]))


def _products_by_entry(width: int, lagged: bool) -> list[str]:
    entry = "sum(s{0} * h{1} + s{1} * h{0})" if lagged else "sum(s{0} * s{1})"
    return [entry.format(i, j) for i in range(width) for j in range(i, width)]


def _products_by_row(width: int, lagged: bool) -> list[str]:
    return [f"sum(score * {'h' if lagged else 's'}{j})" for j in range(width)]
