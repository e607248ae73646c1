"""What a model does with each column, which a file without types needs to know."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Flag, auto
from typing import Literal, NamedTuple

from ivframe.errors import DataError


class Use(Flag):
    """What is done with one column. It may be several things, or not yet be known."""

    UNKNOWN = 0
    # A term by itself counts as a number, although text there is a factor. So does the time.
    NUMBER = auto()
    # A cluster, panel, absorbed effect, group, or factor in C().
    KEY = auto()
    COMPARED_WITH_TEXT = auto()
    # It was text in the fit that is applied to these rows.
    TEXT = auto()


class DateStep(NamedTuple):
    """The distance between the periods of a time column."""

    unit: Literal["month", "day"]
    length: int


@dataclass(frozen=True)
class ColumnUses:
    """The use of each column, and the step of those that order the rows.

    The type of a column in `provisional` may be taken from its first rows, since the work starts
    again on a `RetypedError`. Any other key is read to its end before it is given a type.
    """

    by_name: Mapping[str, Use] = field(default_factory=dict)
    steps: Mapping[str, DateStep] = field(default_factory=dict)
    provisional: frozenset[str] = frozenset()

    def of(self, name: str) -> Use:
        return self.by_name.get(name, Use.UNKNOWN)

    def then(self, later: "ColumnUses") -> "ColumnUses":
        """A column keeps its first use, so that whatever follows a fit reads it as the fit did."""
        return ColumnUses(
            {**later.by_name, **self.by_name},
            {**later.steps, **self.steps},
            self.provisional | later.provisional,
        )


class RetypedError(DataError):
    """A late value changed a column's type. The source has the new type from here on."""
