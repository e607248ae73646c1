"""What the texts of one call share while they are parsed."""

from collections.abc import Iterable

from ivframe.formula.limits import Budget


class Context:
    """The data's columns in their order, the work that is left, and the warnings so far.

    A column wins over a keyword or a function of the same name wherever both could be meant.
    """

    def __init__(self, columns: Iterable[str] = ()) -> None:
        self.columns = dict.fromkeys(columns)
        self.budget = Budget()
        self.warnings: list[str] = []
