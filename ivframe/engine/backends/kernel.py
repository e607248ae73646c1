"""What a kernel does: one pass over the rows, which gives sums."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from ivframe.engine.scan.results import Levels, Sums, SumsByPattern
from ivframe.engine.scan.spec import Reduction, ScoreSpec


class Kernel(ABC):
    """One way to compute sums. `name` is what `explain()` calls it."""

    name: str

    @abstractmethod
    def census(self, scores: ScoreSpec) -> Sums:
        """The sums by row, with the census filled in."""

    @abstractmethod
    def sums(self, scores: ScoreSpec, reductions: Sequence[Reduction]) -> list[Sums | None]:
        """The sums of as many `reductions` as one pass can give, and of at least one."""


class RowKernel(Kernel):
    """A kernel that reads rows."""

    @abstractmethod
    def levels(self, most: int) -> Levels:
        """The levels of the factors. It may stop as soon as one has more than `most`."""

    @abstractmethod
    def by_pattern(self, scores: ScoreSpec, most: int) -> SumsByPattern | None:
        """The sums within each pattern of observed equations, or None if there are over `most`."""
