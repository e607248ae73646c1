"""What `summary()` and `explain()` return."""

import polars as pl

from ivframe.report.notebook import as_html
from ivframe.report.page import Page
from ivframe.report.plain_text import as_text


class Report(str):
    """A text that prints as it is, shows as HTML in a notebook, and has its numbers in `tidy()`."""

    _page: Page
    _frame: pl.DataFrame

    def tidy(self) -> pl.DataFrame:
        """The table's numbers."""
        return self._frame.clone()

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return as_html(self._page)


def report(page: Page, frame: pl.DataFrame) -> Report:
    made = Report(as_text(page))
    made._page, made._frame = page, frame
    return made
