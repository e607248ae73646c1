"""Streams other numbers of the sample's rows, for averages that no product of columns gives."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import polars as pl

from ivframe.arrays import Floats
from ivframe.engine.backends.stream.kernel import StreamKernel
from ivframe.engine.prepare.layout import WEIGHT
from ivframe.engine.scan.plan import gram_scores
from ivframe.engine.scan.results import Sums, added, added_by_key
from ivframe.engine.scan.runner import Scanner
from ivframe.engine.scan.spec import RowFunction
from ivframe.errors import DataError
from ivframe.formula import Expression

_MOST_GROUPS = 1_000
_CELLS_AT_A_TIME, _FEWEST_ROWS = 200_000, 2_000


Group = tuple[Any, ...]
TotalsByGroup = dict[Group, list[Floats]]
Add = Callable[[list[Floats], list[Floats]], list[Floats]]


def total_over_rows(
    scanner: Scanner,
    number: int,
    extras: Sequence[Expression],
    over: Sequence[str],
    term: RowFunction,
    add: Add = added,
    *,
    purpose: str,
) -> TotalsByGroup:
    """For each group of `over`, what `term` makes of the values of `extras`, joined by `add`.

    The rows are those of the equation of this `number`, less any with no value in `over`.
    """
    backend = scanner.row_backend
    table, layout = backend.open_beside(
        replace(backend.request, extras=tuple(extras), labels=tuple(over))
    )
    equation = layout.equations[number]
    numbers, keys = equation.extras[: len(extras)], equation.extras[len(extras) :]
    scores = gram_scores(scanner.template, np.eye(1, len(scanner.template.columns)))

    def join(ours: TotalsByGroup, theirs: TotalsByGroup) -> TotalsByGroup:
        both = added_by_key(ours, theirs, add)
        _check_count(len(both))
        return both

    def of_rows(own: pl.DataFrame) -> Iterator[list[Floats]]:
        for piece in own.iter_slices(_FEWEST_ROWS + _CELLS_AT_A_TIME // (1 + len(numbers))):
            weights = piece[WEIGHT].to_numpy() if layout.is_weighted else np.ones(piece.height)
            values = np.array([piece[name].to_numpy() for name in numbers])
            yield list(term(values.reshape(len(numbers), piece.height), weights))

    def work(kernel: StreamKernel) -> tuple[Sums, TotalsByGroup]:
        totals: TotalsByGroup = {}

        def take(batch: pl.DataFrame) -> None:
            parts = _by_group(batch.filter(batch[equation.mask]) if equation.mask else batch, keys)
            found = {g: reduce(add, of_rows(own)) for g, own in parts.items() if own.height}
            totals.update(join(totals, found))

        return kernel.each_batch(scores, take), totals

    beside = (backend.stepped(table), layout)
    return scanner.streamed(work, join, purpose, beside)


def _by_group(rows: pl.DataFrame, keys: list[str]) -> dict[Group, pl.DataFrame]:
    if not keys:
        return {(): rows}
    rows = rows.drop_nulls(keys).drop_nans([key for key in keys if rows[key].dtype.is_float()])
    _check_count(rows.n_unique(keys))
    return rows.partition_by(keys, as_dict=True)


def _check_count(groups: int) -> None:
    if groups > _MOST_GROUPS:
        raise DataError(f"over= gives more than {_MOST_GROUPS:,} groups. Bin the values.")
