"""Streams other numbers of the sample's rows, for averages that no product of columns gives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from ivframe.arrays import Floats
from ivframe.engine.arrow_kernel import ArrowKernel
from ivframe.engine.layout import WEIGHT
from ivframe.engine.plan import gram_scores
from ivframe.engine.sample import Sample
from ivframe.errors import DataError
from ivframe.formula import Expression

_MOST_GROUPS = 1_000
_CELLS_AT_A_TIME, _FEWEST_ROWS = 200_000, 2_000


@dataclass(frozen=True)
class Shown:
    """Some rows of one `group`, with a row of `values` for each expression asked for."""

    group: tuple[Any, ...]
    weights: Floats
    values: Floats


def show_sample(
    sample: Sample, extras: Sequence[Expression], over: Sequence[str], take: Callable[[Shown], None]
) -> None:
    """Rows with no value in `over` are passed by. It must run within `sample.again`."""
    summer, groups = sample.summer, set[tuple[Any, ...]]()
    rows = summer.scanner.rows
    table, layout, _ = rows.beside(replace(rows.request, extras=tuple(extras), labels=tuple(over)))
    equation = layout.equations[sample.number]
    numbers, keys = equation.extras[: len(extras)], equation.extras[len(extras) :]

    def split(batch: pl.DataFrame) -> None:
        own = batch.filter(batch[equation.mask]) if equation.mask else batch
        parts = {(): own}
        if keys:
            own = own.drop_nulls(keys).drop_nans([key for key in keys if own[key].dtype.is_float()])
            groups.update(own.select(keys).unique().head(_MOST_GROUPS + 1).iter_rows())
            if len(groups) > _MOST_GROUPS:
                raise DataError(f"over= gives more than {_MOST_GROUPS:,} groups. Bin the values.")
            parts = own.partition_by(keys, as_dict=True)
        for group, part in parts.items():
            for piece in part.iter_slices(_FEWEST_ROWS + _CELLS_AT_A_TIME // (1 + len(numbers))):
                weights = piece[WEIGHT].to_numpy() if layout.is_weighted else np.ones(piece.height)
                values = np.array([piece[name].to_numpy() for name in numbers])
                take(Shown(group, weights, values.reshape(len(numbers), piece.height)))

    scores = gram_scores(summer.template, np.eye(1, len(summer.template.columns)))
    with rows.workspace.journal.scan("averages", "arrow"), np.errstate(all="ignore"):
        sums = ArrowKernel(rows.stepped(table), layout, summer.scanner.extent).show(scores, split)
    summer.checksum.verify(sums)
