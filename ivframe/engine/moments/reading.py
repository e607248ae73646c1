"""Reads moment tables back from a frame, however it was stored, and refuses a damaged one."""

import math
from typing import cast, get_args

import numpy as np
import polars as pl

from ivframe.arrays import EPSILON, Floats
from ivframe.engine.build import refusals
from ivframe.engine.moments import format_1, pairs
from ivframe.engine.moments.merging import merged, unlike
from ivframe.engine.moments.part import Contents, Part, check_range, no_fourths, numbered
from ivframe.engine.moments.source import MomentSource
from ivframe.engine.prepare.layout import Layout
from ivframe.engine.request import WeightType
from ivframe.engine.scan.results import Census
from ivframe.errors import DataError, listing
from ivframe.journal import Journal
from ivframe.sources import LocalSource, LocalTable, Source, Workspace
from ivframe.sources.forks import watched

# Of each value, relative. Text with 15 digits passes, and single precision does not.
_STORAGE_ROUNDING = 1e-12


@watched
def from_frame(source: Source, journal: Journal) -> MomentSource:
    """The rows of one table share a checksum, which tells stacked tables apart."""
    raw = _read(source.collected(), journal)
    # A later format may have other columns.
    if "format_version" in raw.columns and raw.height:
        _check_version(_typed(raw["format_version"]))
    if missing := [name for name in format_1.SCHEMA if name not in raw.columns]:
        raise DataError(
            f"This is not a moment table: it has no column {listing(missing)}. Make one with "
            "iv.moments or iv.moments_sql."
        )
    if raw.is_empty():
        raise _damaged("it has no rows")
    rows = pl.DataFrame(list(map(_typed, raw.iter_columns())))
    return merged([_table(each, journal) for each in rows.partition_by("checksum")])


def _read(source: Source, journal: Journal) -> pl.DataFrame:
    """The format's columns. Others, such as the day of an incremental table, are passed by."""
    spelled = {name.strip().lower(): name for name in source.columns}
    names = [name for name in format_1.SCHEMA if name in spelled]
    if "format_version" not in names:
        return pl.DataFrame()
    workspace, aliases = Workspace(journal), {name: f"c{i}" for i, name in enumerate(names)}

    def batches() -> list[pl.DataFrame]:
        assert isinstance(source, LocalSource)
        table, _ = source.select({spelled[name]: aliases[name] for name in names}, workspace)
        assert isinstance(table, LocalTable)
        return list(table.ordered().batches())

    found = workspace.run(batches)
    return pl.concat(found).select(**aliases) if found else pl.DataFrame(schema=names)


def _typed(column: pl.Series) -> pl.Series:
    dtype, is_valid = format_1.SCHEMA[column.name], column.is_not_null()
    if column.dtype == pl.String:
        typed = column.str.strip_chars()
    elif column.dtype.is_numeric() and dtype != pl.String:
        typed = column
    else:
        raise _damaged(f"its column {column.name!r} has type {column.dtype}")
    if column.name in format_1.LABELS:
        is_valid = typed.str.starts_with("[") & typed.str.ends_with("]")
    elif dtype == pl.String:
        typed = typed.str.to_lowercase()
    else:
        numbers = typed.cast(pl.Float64, strict=False)
        typed = numbers.cast(dtype, strict=False)
        is_valid = numbers.is_finite() & (typed == numbers)
    if not (is_valid := is_valid.fill_null(False)).all():
        raise _damaged(f"its column {column.name!r} holds {column.filter(~is_valid)[0]!r}")
    return typed


def _check_version(versions: pl.Series) -> None:
    found = versions.unique().sort().to_list()
    if len(found) > 1:
        raise unlike(f"format versions differ: {listing(found)}")
    if found != [format_1.VERSION]:
        raise DataError(
            f"The moment table has format version {found[0]}, and this ivframe reads version "
            f"{format_1.VERSION}. Upgrade ivframe, or make the table again."
        )


def _table(rows: pl.DataFrame, journal: Journal) -> MomentSource:
    """Rows with one checksum: a table, or several copies of it."""
    kind = pl.col("kind")
    overall = rows.filter(kind != format_1.CLUSTER_SUM)
    copies = overall.filter(kind == "rows").height
    error = abs(format_1.checksum(overall) - copies * rows["checksum"][0])
    if not copies or (rounding := error / math.sqrt(copies * overall.height)) > _STORAGE_ROUNDING:
        raise _damaged("its values do not match its checksum")

    contents = _contents(overall)
    _complain(overall.filter(kind.is_in(format_1.COMPLAINTS)), contents, journal)
    values = _by_kind(overall.filter(~kind.is_in(format_1.COMPLAINTS)), contents, copies)
    count, dropped = (round(copies * values[name].item()) for name in ("rows", "dropped"))
    sums = copies * np.array([values[name] for name in format_1.SUMS if name in values])
    products, fourths = sums[0], no_fourths()
    if contents.robust:
        fourths = format_1.all_fourths(sums, contents.width)
        products = fourths[0, 0]
    keys, cells = _clusters(rows.filter(kind == format_1.CLUSTER_SUM), contents)
    centres, drift = np.append(0.0, values["column"]), max(rounding, *values[format_1.DRIFT])
    part = Part(centres, count, dropped, products, fourths, keys, cells, drift)
    check_range(part, contents)
    _check_totals(part, contents)
    if copies > 1 and count:
        journal.warn(
            f"The frame holds the same moment table {copies} times, and each is counted. If a day "
            "was appended twice, delete one copy."
        )
    return MomentSource(contents, [part])


def _contents(rows: pl.DataFrame) -> Contents:
    def labels(kind: str) -> list[tuple[str, ...]]:
        found = rows.filter(kind=kind).select("i", *map(format_1.text_of, format_1.LABELS))
        found = found.unique().sort(pl.all())
        # Tables that differ only in their names have one checksum.
        if clashing := found.filter(pl.col("i").is_duplicated()).drop("i").rows():
            first, second = (listing(filter(None, names)) for names in clashing[:2])
            raise unlike(f"{kind.removesuffix('s')}s differ: one has {first} and another {second}")
        return found.drop("i").rows()

    columns = tuple(name for name, _ in labels("column"))
    weights, weight_type = next(iter(labels("weights")), (None, "analytic"))
    if not columns or len(set(columns)) < len(columns) or weight_type not in get_args(WeightType):
        raise _damaged("its columns or weights are not described")
    clusters = tuple(name for names in labels("cluster") for name in names if name)
    robust = bool((rows["k"] > 0).any())
    return Contents(columns, robust, clusters, weights, cast(WeightType, weight_type))


def _complain(rows: pl.DataFrame, contents: Contents, journal: Journal) -> None:
    """Says what `iv.moments` would have said of the same rows."""
    census, layout = Census(), Layout()
    for kind, label, count in rows.select("kind", format_1.text_of("label"), "value").rows():
        if kind == format_1.INFINITE:
            census.infinite[label], layout.finite[label] = int(count), label
        census.negative_weights += int(count) * (kind == format_1.NEGATIVE)
        census.fractional_weights += int(count) * (kind == format_1.FRACTIONAL)
    refusals.check_census(census, layout, contents.request, journal)


def _by_kind(rows: pl.DataFrame, contents: Contents, copies: int) -> dict[str, Floats]:
    """One copy's values, in the order of their slots."""
    slots = format_1.overall_slots(contents)
    found = slots.join(rows, on=format_1.SLOT, maintain_order="left")
    if not found.height == rows.height == copies * slots.height:
        raise _damaged("some of its sums are missing or out of place")
    kinds = found.gather_every(copies).partition_by("kind")
    return {each["kind"][0]: each["value"].to_numpy() for each in kinds}


def _clusters(rows: pl.DataFrame, contents: Contents) -> tuple[pl.DataFrame, Floats]:
    count = len(pairs.pairs(contents.width)[0])
    names = format_1.LABELS[: len(contents.clusters)]
    i, j = (rows[name].to_numpy().astype(np.int64) for name in "ij")
    if len(i) and not (names and ((j >= 0) & (j <= i) & (i < contents.width)).all()):
        raise _damaged("some of its clusters' sums are out of place")
    if not names:
        return pl.DataFrame(), np.zeros((0, count))
    labels, numbers = numbered(rows[names])
    places, size = numbers * count + pairs.position(i, j), labels.height * count
    times = np.bincount(places, minlength=size).reshape(-1, count)
    if (times != times[:, :1]).any():
        raise _damaged("some of its clusters' sums are missing or repeated")
    cells = np.bincount(places, rows["value"].to_numpy(), size).astype(np.float64)
    keys = {f"key{n}": format_1.text_of(name) for n, name in enumerate(names)}
    return labels.select(**keys), cells.reshape(-1, count)


def _check_totals(part: Part, contents: Contents) -> None:
    """The checksum leaves out the clusters, which must add up to the sums that it covers."""
    if not contents.clusters:
        return
    i, j = pairs.pairs(contents.width)
    norms, total = part.norms, part.cells.sum(axis=0)
    # An engine may compute the centres anew for each sum, and round them differently.
    sizes = norms + np.abs(part.centres) * norms[0]
    terms = sizes[i] * norms[j] + norms[i] * sizes[j]
    if (np.abs(total - part.products) > (_STORAGE_ROUNDING + part.rows * EPSILON) * terms).any():
        raise _damaged("its clusters do not add up to its totals")


def _damaged(symptom: str) -> DataError:
    return DataError(
        f"The moment table is damaged: {symptom}. Keep every row as it was made, with the values "
        "in double precision, and combine tables only by stacking them."
    )
