"""Writes a moment table as a frame."""

import numpy as np
import polars as pl

from ivframe.arrays import Floats
from ivframe.engine.moments import format_1
from ivframe.engine.moments.part import Contents, Part
from ivframe.engine.moments.source import MomentSource
from ivframe.sources.forks import watched


@watched
def to_frame(table: MomentSource) -> pl.DataFrame:
    return pl.concat([_written(part, table.contents) for part in table.parts])


def _written(part: Part, contents: Contents) -> pl.DataFrame:
    sums = [part.products]
    if contents.robust:
        sums = list(format_1.distinct_fourths(part.fourths, contents.width))
    by_kind: dict[str, Floats | float] = {
        "rows": part.rows,
        "dropped": part.dropped,
        "column": part.centres[1:],
        format_1.DRIFT: part.drift,
        **dict(zip(format_1.SUMS, sums, strict=False)),
    }
    rows = format_1.overall_slots(contents)
    values = np.zeros(rows.height)
    for kind, own in by_kind.items():
        values[(rows["kind"] == kind).to_numpy()] = own
    rows = rows.with_columns(value=values)
    checksum = format_1.checksum(rows)
    if contents.clusters:
        rows = pl.concat([rows, _clusters(part, contents)])
    rows = rows.with_columns(format_version=format_1.VERSION, checksum=checksum)
    return rows.select(format_1.SCHEMA.names()).cast(format_1.SCHEMA)


def _clusters(part: Part, contents: Contents) -> pl.DataFrame:
    names = dict(zip(format_1.LABELS, part.keys.columns, strict=False))
    labels = part.keys.select(
        **{n: pl.format(format_1.label("{}"), key) for n, key in names.items()}
    )
    slots = format_1.cluster_slots(contents).drop(names)
    rows = labels.join(slots, how="cross", maintain_order="left_right").select(format_1.SLOT)
    return rows.with_columns(value=part.cells.ravel())
