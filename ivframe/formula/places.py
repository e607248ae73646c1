"""Where something stood in the user's text, so that an error can underline it."""

import re
from dataclasses import dataclass

from ivframe.errors import FormulaError

_CONTEXT = 50


@dataclass(frozen=True)
class Place:
    """A stretch of the user's text."""

    source: str = ""
    start: int = 0
    end: int = 0

    @property
    def written(self) -> str:
        return self.source[self.start : self.end]

    def to(self, last: "Place") -> "Place":
        return Place(self.source, self.start, last.end)

    def mark(self, message: str) -> str:
        """`message`, then the text with this stretch underlined."""
        if not self.source:
            return message
        first, last = max(0, self.start - _CONTEXT), min(self.end, self.start + _CONTEXT)
        lead = "..." if first else ""
        tail = "..." if last + _CONTEXT < len(self.source) else ""
        shown = re.sub(r"\s", " ", self.source[first : last + _CONTEXT])
        carets = " " * (len(lead) + self.start - first) + "^" * max(1, last - self.start)
        return f"{message}\n    {lead}{shown}{tail}\n    {carets}"

    def error(self, message: str) -> FormulaError:
        return FormulaError(self.mark(message))
