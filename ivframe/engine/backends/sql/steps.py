"""The steps of a query for sums: scores, their totals by group, and the vectors to multiply."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from ivframe.arrays import Floats
from ivframe.engine.backends.sql.time import histories, smoothed
from ivframe.engine.expressions.templates import nested, render, select_list
from ivframe.engine.expressions.to_sql import literal, to_sql
from ivframe.engine.prepare.design import DesignColumn
from ivframe.engine.prepare.layout import STRATUM, WEIGHT, Layout
from ivframe.engine.scan.results import Extent, Sums
from ivframe.engine.scan.spec import Reduction, ScoreSpec
from ivframe.formula import Column, Expression, Number, apply, joined


@dataclass(frozen=True)
class Vectors:
    """The `steps` from the scores to a `relation` of vectors, whose outer products are summed.

    A vector is `s0`, `s1` and so on. If it `is_lagged`, it is multiplied by `h0`, `h1` and so on,
    and the transpose is added. Several reductions share the relation, each with its number in
    `parts` as the column `part`, and with zeros beyond its own width.
    """

    steps: list[str]
    relation: str
    reductions: Sequence[Reduction]
    n_scores: int
    parts: list[int]

    @classmethod
    def of(cls, n_scores: int, reductions: Sequence[Reduction], extent: Extent) -> "Vectors":
        """Either all of the `reductions` have keys, or there is only one."""
        if not reductions[0].keys:
            return cls([], "scores", reductions, n_scores, [0])
        totals, parts = totals_step(n_scores, [each.keys for each in reductions])
        vectors = cls([totals], "totals", reductions, n_scores, parts)
        if not any(each.goes_by_period for each in reductions):
            return vectors
        steps, relations = [totals], []
        for number, (each, part) in enumerate(zip(reductions, parts, strict=True)):
            own, name = "totals", f"vectors_{number}"
            if len(set(parts)) > 1:
                own = f"totals_{number}"
                steps.append(f", {own} AS (SELECT * FROM totals WHERE part = {part})")
            if each.lags:
                steps.append(smoothed(name, own, n_scores, each.keys, each.lags, extent))
            elif each.history is not None:
                steps.append(histories(name, own, n_scores, each.keys, each.history))
            relations.append(name if each.goes_by_period else own)
        vectors = replace(vectors, steps=steps, parts=list(range(len(reductions))))
        if not vectors.has_parts:
            return replace(vectors, relation=relations[0])
        union = "\n    UNION ALL ".join(map(vectors._padded, vectors.parts, relations))
        return replace(vectors, steps=[*steps, f", parts AS (\n    {union}\n)"], relation="parts")

    @property
    def width(self) -> int:
        return max(each.width(self.n_scores) for each in self.reductions)

    @property
    def is_lagged(self) -> bool:
        return any(each.lags for each in self.reductions)

    @property
    def has_parts(self) -> bool:
        return len(set(self.parts)) > 1

    def separated(self, by_part: Mapping[int, Sums]) -> list[Sums]:
        """The sums of each reduction, from those of the parts that have any rows."""
        found = []
        for each, part in zip(self.reductions, self.parts, strict=True):
            sums = by_part.get(part) or Sums(np.zeros((self.width, self.width)))
            own = slice(each.width(self.n_scores))
            share = 0.5 if self.is_lagged and not each.lags else 1.0
            found.append(replace(sums, outer=share * sums.outer[own, own]))
        return found

    def _padded(self, number: int, relation: str) -> str:
        reduction = self.reductions[number]
        sides = {"s": "s", "h": "h" if reduction.lags else "s"} if self.is_lagged else {"s": "s"}
        columns = select_list(
            f"{f'{own}{i}' if i < reduction.width(self.n_scores) else '0e0'} AS {side}{i}"
            for side, own in sides.items()
            for i in range(self.width)
        )
        return f"SELECT {number} AS part, n_rows, checksum, {columns} FROM {relation}"


def totals_step(n_scores: int, groupings: Sequence[Sequence[str]]) -> tuple[str, list[int]]:
    """The scores added up by each set of keys, and the `part` that each set's totals have."""
    keys = list(dict.fromkeys(key for each in groupings for key in each))
    parts = [sum(2**i for i, key in enumerate(keys) if key not in each) for each in groupings]
    columns = groups = ", ".join(keys)
    if any(parts):
        sets = (
            f"({', '.join(each)})" for each in dict(zip(parts, groupings, strict=True)).values()
        )
        part = " + ".join(f"{2**i} * grouping({key})" for i, key in enumerate(keys))
        columns, groups = f"{columns}, {part} AS part", f"GROUPING SETS ({', '.join(sets)})"
    totals = select_list(f"sum(s{i}) AS s{i}" for i in range(n_scores))
    return render("totals", keys=columns, totals=totals, groups=groups), parts


def score_matrix(rows: pl.DataFrame, width: int, side: str = "s") -> Floats:
    """The vectors in some rows of a query's result."""
    return rows[[f"{side}{i}" for i in range(width)]].fill_null(0.0).to_numpy()


def scores_step(prepared: str, layout: Layout, scores: ScoreSpec, usable: str | None = None) -> str:
    """The scores of the `prepared` rows. They are null where the condition `usable` is false."""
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
        prepared=nested(prepared),
        usable=usable or is_usable(layout),
        join=join,
        weight=WEIGHT if layout.is_weighted else "1e0",
        columns=select_list(columns),
        combinations=select_list(combinations),
        scores=select_list(products),
    )


def is_usable(layout: Layout) -> str:
    complete = all_known(layout, [*layout.finite, *layout.present])
    return complete + (f" AND {WEIGHT} > 0" if layout.is_weighted else "")


def all_known(layout: Layout, columns: Sequence[str]) -> str:
    checks = (f"isfinite({c})" if c in layout.finite else f"{c} IS NOT NULL" for c in columns)
    return " AND ".join(checks)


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
