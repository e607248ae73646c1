"""All that there is to say about the groups of `by=`, in one warning."""

import re
from collections.abc import Sequence

import polars as pl

from ivframe.errors import counted, listing
from ivframe.journal import Journal
from ivframe.results.grouped import Groups

_KINDS_OF_WARNING = 5
_COUNT = re.compile(r"(?<![\w'\[])\d[\d,.]*( rows?| clusters?)?")


def warn_once(groups: Groups, keys: pl.DataFrame, keyless: int, journal: Journal) -> None:
    def among(numbers: Sequence[int]) -> str:
        rows = keys[list(numbers)]
        named = listing(rows.rows() if keys.width > 1 else map(_plain, rows.to_series()), most=3)
        return f"{len(numbers):,} of {counted(keys.height, 'group')} ({named})"

    kinds: dict[str, tuple[str, list[int]]] = {}
    for number, own in groups.warnings.items():
        for message in own:
            kinds.setdefault(_COUNT.sub("", message), (message, []))[1].append(number)
    said, journal.warnings = journal.warnings, []
    journal.notes = [note for note in journal.notes if note not in said]
    if keyless:
        said.append(f"Dropped {counted(keyless, 'row')} with no value in by=.")
    if groups.errors:
        said.append(f"{among(list(groups.errors))} could not be fitted: see glance()['error'].")
    commonest = sorted(kinds.values(), key=lambda kind: -len(kind[1]))
    said += [f"In {among(numbers)}: {first}" for first, numbers in commonest[:_KINDS_OF_WARNING]]
    if len(kinds) > _KINDS_OF_WARNING:
        said.append("Other warnings are under each group's own table, and in --format json.")
    if said:
        journal.warn(" ".join(said))


def _plain(value: object) -> object:
    return value if isinstance(value, str | int | float) else str(value)
