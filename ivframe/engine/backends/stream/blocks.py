"""Turns batches of prepared rows into blocks of scores, in buffers that stay in the cache."""

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
import polars as pl

from ivframe import tuning
from ivframe.arrays import Booleans, Floats, Integers
from ivframe.engine.backends.stream.dummies import LevelCoder
from ivframe.engine.expressions.to_sql import RawLevel
from ivframe.engine.prepare.layout import STRATUM, TAG, WEIGHT, Layout
from ivframe.engine.scan.results import Census, check_rounded_key
from ivframe.engine.scan.spec import Mixing, ScoreSpec

_CELLS_IN_CACHE, _CELLS_IN_OUTER_CACHE = 200_000, 1_000_000
# numpy takes three times as long to broadcast over rows much shorter than this.
_ROWS_FOR_NUMPY = 5_000
_FEWEST_ROWS = 1_000
# For a matrix over the equations in each row.
_MOST_MATRIX_CELLS = 500_000
_MOST_WIDENED_CELLS = 4_000_000

# Each block's rows in the batch, its operands, and its weights if it has any.
OperandBlocks = Iterator[tuple[slice, Floats, Floats | None]]


def usable_rows(batch: pl.DataFrame, layout: Layout, counts: Census | None) -> pl.DataFrame:
    """The batch without the rows to drop, which go into any `counts`."""
    census = counts or Census()
    census.rows_read += batch.height
    keep = np.ones(batch.height, dtype=bool)
    for column in (*layout.finite, *layout.optional):
        values = batch.get_column(column).to_numpy()
        if not np.isfinite(values.sum()):  # one quick pass clears a clean column
            if column in layout.finite:
                keep &= np.isfinite(values)
            census.infinite[column] = census.infinite.get(column, 0) + int(np.isinf(values).sum())
    for column in layout.present:
        if batch[column].has_nulls():
            keep &= batch[column].is_not_null().to_numpy()
    if layout.is_weighted:
        weights = batch[WEIGHT].to_numpy()
        census.negative_weights += int((keep & (weights < 0)).sum())
        keep &= weights > 0
        census.fractional_weights += int((keep & (weights != np.floor(weights))).sum())
    if not keep.all():
        batch = batch.filter(keep)
    if counts is None:
        return batch
    for key, name in layout.rounded_keys.items():
        check_rounded_key(name, batch[key].abs().max())
    if layout.tagged:
        census.tags += float(batch[TAG].sum())
    for mask in layout.masks:
        census.observed[mask] = census.observed.get(mask, 0) + int(batch[mask].sum())
    for key in layout.integers if batch.height else ():
        least, most = (int(cast(int, end)) for end in (batch[key].min(), batch[key].max()))
        seen = census.ranges.get(key, range(least, most + 1))
        census.ranges[key] = range(min(seen.start, least), max(seen.stop, most + 1))
    return batch


def whole_numbers(column: pl.Series) -> Integers:
    """Truncated to 64 bits, and the least such number where a value is missing or too large."""
    if column.dtype.is_signed_integer() and column.dtype != pl.Int128 and not column.has_nulls():
        # A cast in polars would wait for a thread that is busy decoding.
        return column.to_numpy().astype(np.int64, copy=False)
    return column.cast(pl.Int64, strict=False).fill_null(-(2**63)).to_numpy()


def observed_in(batch: pl.DataFrame, layout: Layout) -> Booleans:
    """Whether each equation is observed in each row."""
    return np.column_stack([batch[mask].to_numpy() for mask in layout.masks])


def distinct_patterns(observed: Booleans) -> tuple[Booleans, Integers]:
    """The distinct rows of `observed`, and the number of each row's among them."""
    count = observed.shape[1]
    if count > tuning.MOST_EQUATIONS_INDEXED:
        packed = np.packbits(observed, axis=1)
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
        return observed[firsts], numbers
    bits = 1 << np.arange(count)
    codes = observed @ bits
    is_used = np.bincount(codes) > 0
    return np.flatnonzero(is_used)[:, None] & bits > 0, (np.cumsum(is_used) - 1)[codes]


class ScoreBlocks:
    """The scores of a batch, in blocks that are each valid only until the next is asked for."""

    def __init__(
        self, scores: ScoreSpec, layout: Layout, *, by_pattern: bool = False, widened_to: int = 1
    ) -> None:
        """Blocks are kept short enough for each row to be `widened_to` so many numbers.

        `by_pattern` allows for a matrix over the equations in each row.
        """
        self.checksum = 0.0
        self.width = len(scores.pairs)
        self._scores = scores
        self._layout = layout
        self._runs = _runs(scores.pairs)
        operands = len(scores.columns) + len(scores.combinations)
        operands += len(scores.mixing.inputs) if scores.mixing else 0
        operands += scores.derivation.width if scores.derivation else 0
        cells = operands + len(scores.pairs)
        rows = max(_CELLS_IN_CACHE // cells, min(_ROWS_FOR_NUMPY, _CELLS_IN_OUTER_CACHE // cells))
        self._rows = min(
            max(rows, _FEWEST_ROWS), tuning.MOST_BLOCK_ROWS, 1 + _MOST_WIDENED_CELLS // widened_to
        )
        if by_pattern or scores.mixing:
            self._rows = min(self._rows, 1 + _MOST_MATRIX_CELLS // len(layout.masks) ** 2)
        self._operands = np.empty((operands, self._rows))
        self._products = np.empty((len(scores.pairs), self._rows))
        levels: dict[str, list[RawLevel]] = {}
        for column in scores.columns:
            for factor, level in column.levels:
                levels.setdefault(factor, []).append(level)
        self._coders = {factor: LevelCoder(own) for factor, own in levels.items()}

    def blocks(self, batch: pl.DataFrame) -> Iterator[tuple[slice, Floats]]:
        """Each block's rows in the batch, and its scores with one column to a row."""
        return self.multiplied(batch, self.operands(batch))

    def multiplied(
        self, batch: pl.DataFrame, blocks: OperandBlocks
    ) -> Iterator[tuple[slice, Floats]]:
        by_stratum = self._scores.by_stratum
        factors = by_stratum and (
            batch[STRATUM].replace_strict(by_stratum, default=0, return_dtype=pl.Float64).to_numpy()
        )
        for rows, operands, weights in blocks:
            scores = self._multiply(operands, weights)
            yield rows, scores * factors[rows] if isinstance(factors, np.ndarray) else scores

    def operands(self, batch: pl.DataFrame) -> OperandBlocks:
        scores = self._scores
        names = {name for c in scores.columns for name in (c.value, c.less) if name}
        values = {name: batch.get_column(name).to_numpy() for name in names}
        codes = {name: coder(batch[name]) for name, coder in self._coders.items()}
        masks, is_probed = self._layout.masks, scores.probe.any()
        observed = observed_in(batch, self._layout) if masks else np.empty((batch.height, 0), bool)
        all_weights = batch[WEIGHT].to_numpy() if self._layout.is_weighted else None
        for start in range(0, batch.height, self._rows):
            rows = slice(start, min(start + self._rows, batch.height))
            operands = self._operands[:, : rows.stop - start]
            weights = None if all_weights is None else all_weights[rows]
            # All bits or none: unlike a product, this clears a NaN too.
            bits = dict(zip(masks, -observed[rows].T.astype(np.int64, order="C"), strict=True))
            self._fill(operands, values, codes, bits, rows)
            if scores.mixing:
                _mix(operands, scores.mixing, observed[rows])
            if derivation := scores.derivation:
                inputs = operands[list(derivation.inputs)]
                operands[-derivation.width :] = derivation.function(inputs)
            if is_probed:
                probe = scores.probe @ operands[: len(scores.columns)]
                self.checksum += float(probe @ (probe if weights is None else probe * weights))
            yield rows, operands, weights

    def _fill(
        self,
        operands: Floats,
        values: dict[str, Floats],
        codes: dict[str, Integers],
        bits: dict[str, Integers],
        rows: slice,
    ) -> None:
        scores = self._scores
        for column, shift, out in zip(scores.columns, scores.shifts, operands, strict=False):
            np.subtract(values[column.value][rows] if column.value else 1.0, shift, out=out)
            for factor, level in column.levels:
                out *= codes[factor][rows] == self._coders[factor].codes[level]
            if column.less:
                out -= values[column.less][rows]
            if column.mask:
                out.view(np.int64)[:] &= bits[column.mask]
        width, count = len(scores.columns), len(scores.combinations)
        if count:
            np.matmul(scores.combinations, operands[:width], out=operands[width : width + count])

    def _multiply(self, operands: Floats, weights: Floats | None) -> Floats:
        if weights is None and len(self._runs) == 1 and self._runs[0][2] == 0:
            return operands[self._runs[0][1]]
        if weights is not None and self._scores.root_weight:
            weights = np.sqrt(weights)
        products = self._products[:, : operands.shape[1]]
        for into, left, right in self._runs:
            factor = operands[right] if weights is None else operands[right] * weights
            np.multiply(operands[left], factor, out=products[into])
        return products


def _mix(operands: Floats, mixing: Mixing, observed: Booleans) -> None:
    """Fill the last operands, asking for each distinct pattern's matrix once."""
    patterns, numbers = distinct_patterns(observed)
    matrices = mixing.weigh(patterns)[numbers]
    operands[-len(mixing.inputs) :] = np.matvec(matrices, operands[list(mixing.inputs)].T).T


def _runs(pairs: Sequence[tuple[int, int]]) -> list[tuple[slice, slice, int]]:
    """Pairs gathered into (scores, left operands, one right operand), each one multiplication."""
    runs, start = [], 0
    for end in range(1, len(pairs) + 1):
        left, right = pairs[start]
        if end == len(pairs) or pairs[end] != (left + end - start, right):
            runs.append((slice(start, end), slice(left, left + end - start), right))
            start = end
    return runs
