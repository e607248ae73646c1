"""The kernel that has DuckDB aggregate the sums."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ivframe.arrays import Floats
from ivframe.engine.design import DesignColumn
from ivframe.engine.lowering import apply, joined
from ivframe.engine.rows import TAG, WEIGHT, Layout
from ivframe.engine.sums import Census, Extent, LagKernel, Levels, Scores, Sums
from ivframe.engine.templates import nested, render, select_list
from ivframe.engine.to_sql import literal, to_sql
from ivframe.formula import Column, Expression, Number
from ivframe.sources import Table

# An aggregate for each entry of the matrix runs ten times as fast as a group for each of its
# rows, but planning it takes about as long as this many rows do.
_ROWS_THAT_REPAY_PLANNING = 20_000
_ALWAYS_BY_ENTRY, _NEVER_BY_ENTRY = 16, 256


class SqlKernel:
    def __init__(self, table: Table, layout: Layout, extent: Extent) -> None:
        self._table = table.as_sql()
        self._layout = layout
        self._extent = extent
        checks = [f"isfinite({column})" for column in layout.finite]
        checks += [f"{column} IS NOT NULL" for column in layout.present]
        self._complete = " AND ".join(checks)
        self._usable = self._complete + (f" AND {WEIGHT} > 0" if layout.is_weighted else "")

    def levels(self, most: int) -> Levels:
        factors = [factor.column for factor in self._layout.factors.values()]
        sql = render(
            "levels",
            prepared=nested(self._table.query),
            usable=self._usable,
            factors=", ".join(factors),
            sets=", ".join(f"({factor})" for factor in factors),
            limit=most * len(factors) + 1,
        )
        levels = Levels({factor: set() for factor in factors})
        for rows, tags, *values in self._table.database.fetch(sql):
            for factor, value in zip(factors, values, strict=True):
                if value is not None:
                    levels.values[factor].add(value)
            if values[0] is not None:
                levels.rows += rows
                levels.tags += tags
        return levels

    def census(self, scores: Scores) -> Sums:
        layout, used = self._layout, "FILTER (WHERE weight IS NOT NULL)"
        tallies = {"rows_read": "count(*)"}
        if layout.is_weighted:
            tallies["negative_weights"] = f"count_if({WEIGHT} < 0 AND {self._complete})"
            tallies["fractional_weights"] = "count_if(weight <> floor(weight))"
        if layout.tagged:
            tallies["tags"] = f"sum({TAG}) {used}"
        infinite = [f"count_if(isinf({column}))" for column in layout.finite]
        ends = [f"{end}({key}) {used}" for key in layout.integers for end in ("min", "max")]
        sums, fetched = self._run(scores, (), None, [*tallies.values(), *infinite, *ends])
        counts = iter(fetched)
        sums.census = Census(
            **{name: next(counts) for name in tallies},
            infinite={column: next(counts) for column in layout.finite},
            ranges={
                key: range(int(next(counts)), int(next(counts)) + 1) for key in layout.integers
            },
        )
        return sums

    def sums(self, scores: Scores, keys: Sequence[str], lags: LagKernel | None) -> Sums:
        return self._run(scores, keys, lags, [])[0]

    def _run(
        self, scores: Scores, keys: Sequence[str], lags: LagKernel | None, census: list[str]
    ) -> tuple[Sums, list[Any]]:
        width = len(scores.pairs)
        steps, relation = [self._scores(scores)], "scores"
        if keys:
            totals = select_list(f"sum(s{i}) AS s{i}" for i in range(width))
            steps.append(render("totals", keys=", ".join(keys), totals=totals))
            relation = "totals"
        if lags is not None:
            steps.append(self._smoothed(width, keys, lags))
            relation = "smoothed"
        repays = self._extent.rows > _ROWS_THAT_REPAY_PLANNING
        by_entry = width <= (_NEVER_BY_ENTRY if repays else _ALWAYS_BY_ENTRY)
        products = _products_by_entry if by_entry else _products_by_row
        steps.append(
            render(
                "products" if by_entry else "products_wide",
                products=select_list(products(width, lagged=lags is not None)),
                census=f",\n    {select_list(census)}" if census else "",
                relation=relation,
                width=width,
                scores=select_list(f"s{i}" for i in range(width)),
            )
        )
        result = self._table.database.fetch("\n".join(steps))
        if not result:
            return Sums(np.zeros((width, width))), [0] * len(census)

        result = [tuple(0 if value is None else value for value in row) for row in result]
        end = len(result[0]) - len(census)
        entries = np.array([row[3:end] for row in result], dtype=np.float64)
        if by_entry:
            outer = np.zeros((width, width))
            outer[np.triu_indices(width)] = entries[0]
            outer += np.triu(outer, 1).T
        else:
            outer = entries if lags is None else entries + entries.T
        return Sums(outer, *result[0][:3]), list(result[0][end:])

    def _scores(self, scores: Scores) -> str:
        shifted = zip(scores.columns, scores.shifts.tolist(), strict=True)
        columns = [f"{_column(*pair)} AS x{i}" for i, pair in enumerate(shifted)]
        combinations = [
            f"{_combination(weights)} AS x{i}"
            for i, weights in enumerate(scores.combinations, start=len(columns))
        ]
        takes_root = scores.root_weight and self._layout.is_weighted
        combinations += [
            f"{_combination(scores.probe)} AS probe",
            f"{'sqrt(weight)' if takes_root else 'weight'} AS scale",
        ]
        products = [
            f"x{i} * {f'(x{j} * scale)' if j else 'scale'} AS s{k}"
            for k, (i, j) in enumerate(scores.pairs)
        ]
        return render(
            "scores",
            prepared=nested(self._table.query),
            usable=self._usable,
            weight=WEIGHT if self._layout.is_weighted else "1e0",
            columns=select_list(columns),
            combinations=select_list(combinations),
            scores=select_list(products),
        )

    def _smoothed(self, width: int, keys: Sequence[str], lags: LagKernel) -> str:
        weights = lags.one_sided(np.arange(lags.last_lag(self._extent.periods) + 1))
        return render(
            "smoothed",
            lags=len(weights),
            weights=f"[{select_list(map(literal, weights.tolist()))}]",
            series="".join(f"{key}," for key in keys[:-1]),
            spread=select_list(f"sum(share * s{i}) AS h{i}" for i in range(width)),
            keys=", ".join(keys),
        )


def _column(column: DesignColumn, shift: float) -> str:
    value = column.value or "1e0"
    if column.levels:
        at_level = " AND ".join(f"{factor} = {literal(level)}" for factor, level in column.levels)
        value = f"CASE WHEN {at_level} THEN {value} ELSE 0e0 END"
    return f"{value} - {literal(shift)}" if shift else value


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
