"""Adds moment tables up."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from ivframe.arrays import Floats
from ivframe.engine.moments.keys import check_spellings
from ivframe.engine.moments.part import (
    Contents,
    Part,
    added_by,
    check_range,
    gram_about,
    means,
    numbered,
)
from ivframe.engine.moments.source import MomentSource
from ivframe.engine.moments.spellings import spelled_alike
from ivframe.errors import DataError, listing
from ivframe.sources.forks import watched

# By which pooling may inflate the rounding of any combination's sum of squares.
_HARMLESS_LOSS = 100


@watched
def merged(tables: Sequence[MomentSource]) -> MomentSource:
    """In the first one's order of columns."""
    contents, parts = tables[0].contents, list[Part]()
    for table in tables:
        _check_alike(contents, table.contents)
        order = [0, *(1 + table.contents.columns.index(name) for name in contents.columns)]
        parts += [part.select(order) for part in table.parts]
    if len(parts) == 1:
        return MomentSource(contents, parts)
    for number, name in enumerate(contents.clusters):
        keys = spelled_alike(name, [part.keys[:, number] for part in parts])
        check_spellings(name, keys)
        parts = [
            replace(part, keys=part.keys.with_columns(own.alias(part.keys.columns[number])))
            for part, own in zip(parts, keys, strict=True)
        ]
    return MomentSource(contents, _pooled(parts, contents))


def _check_alike(ours: Contents, theirs: Contents) -> None:
    def weights(contents: Contents) -> str:
        return f"{contents.weights!r} ({contents.weight_type})" if contents.weights else "none"

    def clusters(contents: Contents) -> str:
        return listing(contents.clusters) or "none"

    if odd := sorted(set(ours.columns) ^ set(theirs.columns)):
        reason = f"columns differ: only one has {listing(odd)}"
    elif weights(ours) != weights(theirs):
        reason = f"weights differ: one has {weights(ours)} and another {weights(theirs)}"
    elif ours.clusters != theirs.clusters:
        reason = f"clusters differ: one has {clusters(ours)} and another {clusters(theirs)}"
    elif ours.robust != theirs.robust:
        reason = "sums differ: only one was made with robust=True"
    else:
        return
    raise unlike(reason)


def unlike(reason: str) -> DataError:
    return DataError(f"The moment tables cannot be merged, as their {reason}. Make them alike.")


def _pooled(parts: Sequence[Part], contents: Contents) -> list[Part]:
    """One part about common centres, unless that would round away what varies within each."""
    filled = [part for part in parts if part.rows]
    if len(filled) < 2:
        return [total([*filled, *(part for part in parts if not part.rows)])]
    with np.errstate(all="ignore"):
        centres = means(filled)
        if not _is_harmless(filled, centres):
            empty = [part for part in parts if not part.rows]
            return [total([filled[0], *empty]), *filled[1:]]
        pooled = total([part.about(centres) for part in parts])
    check_range(pooled, contents)
    return [pooled]


def _is_harmless(parts: Sequence[Part], centres: Floats) -> bool:
    """Whether the pooled rounding is small against each combination, or against its own."""
    gram = gram_about(parts, centres)
    own = np.sum([part.norms**2 for part in parts], axis=0)
    varies = np.diag(gram) > 0
    norms = np.sqrt(np.diag(gram)[varies])
    scaled = (gram + np.diag(own))[np.ix_(varies, varies)] / np.outer(norms, norms)
    return bool(np.isfinite(gram).all() and np.linalg.eigvalsh(scaled)[0] * _HARMLESS_LOSS > 1)


def total(parts: Sequence[Part]) -> Part:
    """Of parts that have the first one's centres, or no rows."""
    first = parts[0]
    if len(parts) == 1:
        return first
    keys, cells = first.keys, first.cells
    if keys.width:
        keys, numbers = numbered(pl.concat([part.keys for part in parts]))
        cells = added_by(numbers, np.vstack([part.cells for part in parts]), keys.height)
    return Part(
        centres=first.centres,
        rows=sum(part.rows for part in parts),
        dropped=sum(part.dropped for part in parts),
        products=np.sum([part.products for part in parts], axis=0),
        fourths=np.sum([part.fourths for part in parts], axis=0),
        keys=keys,
        cells=cells,
        drift=max(part.drift for part in parts),
    )
