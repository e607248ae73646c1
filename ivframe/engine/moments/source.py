"""A moment table as a source: it has columns, and no rows."""

from collections.abc import Sequence

from ivframe.engine.moments.part import Contents, Part
from ivframe.sources import Source, open_source
from ivframe.sources.forks import watched


class MomentSource(Source):
    """The parts of a moment table."""

    def __init__(self, contents: Contents, parts: Sequence[Part]) -> None:
        self.contents, self.parts = contents, tuple(parts)
        self.columns = contents.columns

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts)

    @property
    def dropped(self) -> int:
        return sum(part.dropped for part in self.parts)


class HoldsMoments:
    """What the layers below `iv.Moments` know of it."""

    _source: MomentSource


def source_of(data: object) -> Source:
    """Whatever the user passed, a moment table included."""
    return data._source if isinstance(data, HoldsMoments) else watched(open_source)(data)
