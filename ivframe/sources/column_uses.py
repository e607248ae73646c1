"""What a model does with each column, which a file without types needs to know."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ColumnUses:
    """The columns that a model computes with, and those whose values it only tells apart.

    A column that is a term by itself is among the `numbers`, although text there is a factor. The
    `keys` are clusters, panels, absorbed effects, groups, factors in `C()`, and columns that are
    compared with text. A column may be in both.
    """

    numbers: frozenset[str] = frozenset()
    keys: frozenset[str] = frozenset()
    time: str | None = None
    time_step: int | str | None = None
