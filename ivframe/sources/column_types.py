"""The few kinds of column that the engine tells apart, whatever the source calls them."""

from dataclasses import dataclass
from enum import Enum


class Kind(Enum):
    """The types of column that the engine tells apart."""

    FLOAT = "number"
    INTEGER = "whole number"
    TEXT = "text"
    DATE = "date"
    DATETIME = "date and time"
    OTHER = "other"
    NESTED = "nested"

    @property
    def is_numeric(self) -> bool:
        return self in (Kind.FLOAT, Kind.INTEGER)

    @property
    def is_temporal(self) -> bool:
        return self in (Kind.DATE, Kind.DATETIME)


@dataclass(frozen=True)
class ColumnType:
    """The type of one column of a source.

    `name` is the source's own word for the type, and `order` an Enum's levels. For text in a file
    that is mostly numbers or dates, `stray` names a value that is not. It completes a sentence that
    begins with the column.
    """

    kind: Kind
    name: str
    order: tuple[str, ...] | None = None
    time_zone: str | None = None
    stray: str | None = None

    @property
    def is_rounded(self) -> bool:
        """Whether it is a decimal with places after the point, and so is read as a double."""
        return self.kind is Kind.FLOAT and self.name.lower().startswith("decimal")
