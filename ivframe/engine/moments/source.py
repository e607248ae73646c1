"""A moment table as a source: it has columns, and refuses whatever needs their rows."""

from collections.abc import Mapping, Sequence
from typing import NoReturn

from ivframe.engine.moments.part import Contents, Part
from ivframe.errors import DataError
from ivframe.sources import Source, Workspace, open_source
from ivframe.sources.forks import watched


class MomentSource(Source):
    def __init__(self, contents: Contents, parts: Sequence[Part]) -> None:
        self.contents, self.parts = contents, tuple(parts)
        self.columns = contents.columns

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts)

    @property
    def dropped(self) -> int:
        return sum(part.dropped for part in self.parts)

    def select(self, aliases: Mapping[str, str], workspace: Workspace) -> NoReturn:
        raise needs_rows("This", "Use the rows: predictions take them as data=.")

    def as_polars(self) -> NoReturn:
        raise needs_rows("A polars expression", "Apply it before the table is made.")


class HoldsMoments:
    """What the layers below `iv.Moments` know of it."""

    _source: MomentSource


def source_of(data: object) -> Source:
    """Whatever the user passed, a moment table included."""
    return data._source if isinstance(data, HoldsMoments) else watched(open_source)(data)


def needs_rows(subject: str, way_out: str = "Fit the model on the rows.") -> DataError:
    return DataError(f"{subject} needs the rows, and a moment table holds only sums. {way_out}")
