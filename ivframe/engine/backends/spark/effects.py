"""Absorbed effects on Spark: totals by level come to the driver, and the effects go back."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ivframe import tuning
from ivframe.arrays import Floats
from ivframe.engine.backends.spark.kernel import only_usable, scores_of_usable_rows
from ivframe.engine.backends.sql.steps import is_usable
from ivframe.engine.effects.level_totals import LevelTotals
from ivframe.engine.effects.steps import LevelStep
from ivframe.engine.expressions.templates import nested, render, select_list
from ivframe.engine.prepare.layout import WEIGHT, Layout, absorbed_part
from ivframe.engine.scan.results import Sums, source_changed
from ivframe.engine.scan.runner import rounding_bound
from ivframe.engine.scan.spec import ScoreSpec
from ivframe.errors import DataError
from ivframe.journal import Journal
from ivframe.sources.spark import SparkTable


def fill_level_totals(
    level_totals: LevelTotals,
    table: SparkTable,
    layout: Layout,
    scores: ScoreSpec,
    census: Sums,
    journal: Journal,
) -> None:
    """Each query must add up to the `census`, or it was of other rows."""
    if not (census.rows and np.isfinite(census.outer).all()):
        return  # it is about to be refused
    weight, keys = WEIGHT if layout.is_weighted else "1e0", [c for e in layout.effects for c in e]
    repeats = f"CASE WHEN {WEIGHT} > 1 THEN 2 ELSE 1 END" if level_totals.counts_rows else "1"
    cells = _returned(
        table,
        "cells of the effects",
        render(
            "cells",
            keys=", ".join(dict.fromkeys(keys)),
            weight=weight,
            repeats=repeats,
            prepared=nested(table.query),
            usable=is_usable(layout),
        ),
        len(keys) + 2,
        journal,
    )
    level_totals.take_cells(cells, cells["weight"].to_numpy(), cells["repeats"].to_numpy())
    numbers = [each.numbers(cells, learn=False) for each in level_totals.numberings]

    width = len(scores.pairs)
    for dimension, columns, own in zip(
        level_totals.dimensions, layout.effects, numbers, strict=True
    ):
        clusters = {name: layout.keys[name] for name in dimension.nested_in}
        aggregates = [f"sum(s0 * s{i}) AS s{i}" for i in range(width)]
        aggregates += [f"min({k}) = max({k}) AS nests_{k}" for k in set(clusters.values())]
        sql = scores_of_usable_rows(table, layout, scores) + "\n"
        sql += render("level_totals", keys=", ".join(columns), totals=select_list(aggregates))
        levels = _returned(table, "totals by level", sql, len(columns) + width, journal)
        places = dimension.numbering.numbers(levels, learn=False)
        if levels.height != dimension.numbering.count or places.min() < 0:
            raise source_changed()
        dimension.totals = np.zeros((levels.height, width))
        dimension.totals[places] = levels[[f"s{i}" for i in range(width)]].to_numpy()
        _verify(dimension.totals, np.bincount(own, cells["weight"].to_numpy()), census)
        for name, key in clusters.items():
            if not levels[f"nests_{key}"].all():
                del dimension.nested_in[name]


def joined(table: SparkTable, step: LevelStep) -> SparkTable:
    """What `step` does to a batch, as a join with a table of each effect's levels."""
    layout, lookups = step.layout, step.lookups()
    table = only_usable(table, layout)
    parts: list[list[str]] = []
    for number, (keys, (levels, values)) in enumerate(zip(layout.effects, lookups, strict=True)):
        parts.append([f"{absorbed_part(j + 1)}_{number}" for j in range(values.shape[1])])
        table = table.joined(levels.hstack(list(map(pl.Series, parts[-1], values.T))), keys)
    sums = [
        f"{' + '.join(each)} AS {absorbed_part(j + 1)}"
        for j, each in enumerate(zip(*parts, strict=True))
    ]
    kept = [name for name in table.empty().columns if not any(name in each for each in parts)]
    return table.querying(f"SELECT {select_list([*kept, *sums])} FROM ({table.query})")


def _returned(
    table: SparkTable, purpose: str, sql: str, width: int, journal: Journal
) -> pl.DataFrame:
    most = tuning.SPARK_MOST_RETURNED // width
    with journal.scan(purpose, "sql"):
        found = table.database.frame(f"{sql}\nLIMIT {most + 1}")
    if found.height > most:
        raise DataError(
            f"The {purpose} number more than {most:,}, too many to bring to Spark's driver, where "
            "the effects are solved for. Absorb coarser effects, or write the columns to Parquet "
            "and fit on the files, which keeps the cells on disk."
        )
    return found


def _verify(totals: Floats, weights: NDArray[Any], census: Sums) -> None:
    rounding = rounding_bound(census.rows)
    bounds = rounding * np.sqrt(census.outer[0, 0] * np.diag(census.outer))
    are_close = np.abs(totals.sum(axis=0) - census.outer[0]) <= bounds
    if not (are_close.all() and np.allclose(totals[:, 0], weights, rounding, 0)):
        raise source_changed()
