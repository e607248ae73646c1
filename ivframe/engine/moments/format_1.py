"""Format 1 of a stored moment table, as `docs/moments.md` describes it. It never changes."""

import numpy as np
import polars as pl

from ivframe.arrays import Floats, Integers
from ivframe.engine.moments import pairs
from ivframe.engine.moments.part import Contents

VERSION = 1
LABELS, INDICES = ["label", "label_2"], ["i", "j", "k", "l"]
SLOT = ["kind", *LABELS, *INDICES]
SCHEMA = pl.Schema(
    {
        "format_version": pl.Int32,
        "checksum": pl.Float64,
        **dict.fromkeys(["kind", *LABELS], pl.String),
        **dict.fromkeys(INDICES, pl.Int32),
        "value": pl.Float64,
    }
)
# By the power of the weight.
SUMS = ("sum", "sum_w2")
CLUSTER_SUM, DRIFT = "cluster_sum", "drift"
# Counts of bad rows, from a query that could neither warn nor raise. Only those above 0 are kept.
INFINITE, NEGATIVE, FRACTIONAL = COMPLAINTS = ("infinite", "negative_weight", "fractional_weight")

NO_LABEL = "[]"


def label(text: str) -> str:
    """In brackets, so that no reader takes 007 for a number, or NA for missing."""
    return f"[{text}]"


def text_of(labels: str) -> pl.Expr:
    return pl.col(labels).str.slice(1).str.head(-1)


def slots(kind: str, *labels: str, indices: Integers | None = None) -> pl.DataFrame:
    """Rows of a table without their values: one, or one for each row of `indices`."""
    numbers = np.zeros((1 if indices is None else len(indices), len(INDICES)), dtype=np.int32)
    if indices is not None:
        numbers[:, : indices.shape[1]] = indices
    texts = [kind, *map(label, labels), NO_LABEL, NO_LABEL]
    fixed = {name: pl.lit(text) for name, text in zip(["kind", *LABELS], texts, strict=False)}
    return pl.DataFrame(numbers, INDICES, orient="row").with_columns(**fixed).select(SLOT)


def description(contents: Contents) -> pl.DataFrame:
    """The slots of the columns, which hold their centres, and then some that hold 0."""
    columns = slots("column", indices=np.arange(1, contents.width)[:, None])
    found = [columns.with_columns(label=pl.Series(map(label, contents.columns)))]
    found += [slots("weights", contents.weights, contents.weight_type)] if contents.weights else []
    found += [slots("cluster", *contents.clusters)] if contents.clusters else []
    return pl.concat(found)


def factors(width: int, degree: int) -> Integers:
    """Each product of 2 or 4 columns, as i >= j >= k >= l, in ascending order."""
    i, j = pairs.pairs(width)
    if degree == 2:
        return np.column_stack([i, j])
    first, second = np.nonzero(j[:, None] >= i)
    return np.column_stack([i[first], j[first], i[second], j[second]])


def drift_slots(contents: Contents) -> pl.DataFrame:
    """One for each sum of squares."""
    return slots(DRIFT, indices=np.arange(contents.width).repeat(2).reshape(-1, 2))


def sum_slots(contents: Contents) -> list[pl.DataFrame]:
    """For each power of the weight."""
    indices = factors(contents.width, 4 if contents.robust else 2)
    return [slots(kind, indices=indices) for kind in SUMS[: contents.weight_powers or 1]]


def overall_slots(contents: Contents) -> pl.DataFrame:
    """All that a table must have, but its clusters' sums."""
    heading = [slots("rows"), slots("dropped"), description(contents), drift_slots(contents)]
    return pl.concat([*heading, *sum_slots(contents)])


def cluster_slots(contents: Contents) -> pl.DataFrame:
    """Those of any one cluster."""
    return slots(CLUSTER_SUM, indices=factors(contents.width, 2))


def distinct_fourths(fourths: Floats, width: int) -> Floats:
    """From the sums of each pair times each pair, those in the order of `factors`."""
    indices = factors(width, 4).T
    return fourths[:, pairs.position(*indices[:2]), pairs.position(*indices[2:])]


def all_fourths(distinct: Floats, width: int) -> Floats:
    """The inverse of `distinct_fourths`."""
    each = factors(width, 2).astype(np.int16)
    both = np.concatenate(np.broadcast_arrays(each[:, None], each[None]), axis=-1)
    both.sort(axis=-1)
    places = width ** np.arange(4)
    return distinct[:, np.searchsorted(factors(width, 4) @ places[::-1], both @ places)]


def checksum(rows: pl.DataFrame) -> float:
    """It moves with the relative change in any value, and so shows rounding at any scale.

    `sql/moments.sql` computes the same.
    """
    value = pl.col("value")
    size = pl.when(value != 0).then(value.abs().log() + value.sign()).otherwise(0.0)
    place = 1 + pl.col("i") + 3 * pl.col("j") + 7 * pl.col("k") + 13 * pl.col("l")
    return float(rows.select((place + size).sin().sum()).item())
