"""The object that `compare` returns."""

from collections.abc import Iterator, Mapping

import polars as pl

from ivframe.errors import FormulaError, listing, suggestion
from ivframe.report import markup, plots
from ivframe.report.comparison import FitColumn, Style, comparison_grid
from ivframe.report.export import as_csv
from ivframe.report.page import Page
from ivframe.report.printout import Report, report
from ivframe.results.fit import Fit
from ivframe.results.printed import Printed


class Comparison(Printed):
    """Several fits side by side. Each equation of a system is a column."""

    def __init__(self, fits: Mapping[str, Fit], labels: Mapping[str, str], style: Style) -> None:
        self._fits, self._note = fits, style.note
        self._labels = self._chosen(labels)
        columns = [each for pair in fits.items() for each in _columns(*pair, style)]
        self._grid = comparison_grid(columns, self._labels, style)

    def tidy(self, level: float = 0.95) -> pl.DataFrame:
        """`model`, then the columns of each fit's `tidy()`, for the terms shown."""
        parts = [
            tidy.select(pl.lit(title).alias("model"), pl.exclude("is_main"))
            for title, fit in self._fits.items()
            for _, tidy, _ in fit._columns(level)
        ]
        every = pl.concat(parts, how="diagonal")
        every = pl.concat([every.clear(), *(every.filter(term=term) for term in self._labels)])
        return every.select(pl.col("^(model|equation)$"), pl.exclude("model", "equation"))

    def summary(self) -> Report:
        """The printed table."""
        grid = markup.with_hanging_marks(self._grid)
        return report(Page("Comparison of fits", [grid], notes=[self._note]), self.tidy())

    def to_markdown(self) -> str:
        """A pipe table."""
        return markup.as_markdown(self._grid, self._note)

    def to_latex(self) -> str:
        """A `tabular` that needs the booktabs package."""
        return markup.as_latex(self._grid, self._note)

    def to_html(self) -> str:
        """A `table` element with its own styles."""
        return markup.as_html(self._grid, self._note)

    def to_csv(self) -> str:
        """`tidy()`, with no name that a spreadsheet would run as a formula."""
        return as_csv(self.tidy())

    def plot(self, level: float = 0.95) -> plots.Chart:
        """Each fit's slopes with their confidence intervals."""
        tidy = self.tidy(level).with_columns(pl.col("term").replace(self._labels))
        return plots.coefficients(tidy, level)

    def _repr_html_(self) -> str:
        return self.to_html()

    def _chosen(self, labels: Mapping[str, str]) -> dict[str, str]:
        names = [name for fit in self._fits.values() for name in fit._coefficients.names.all]
        tables = [tidy for fit in self._fits.values() for _, tidy, _ in fit._columns()]
        rows = pl.concat(tidy.select("term", "is_main") for tidy in tables)
        # As journals do: the intercept last.
        rows = rows.sort(pl.col("term") == "Intercept", maintain_order=True)
        every = dict.fromkeys(rows["term"])
        chosen: dict[str, str] = {}
        for given, label in labels.items():
            levels = [name.term for name in names if name.group == given and name.term in every]
            if given not in every and not levels:
                hint = suggestion(given, every) or f" There are {listing(every) or 'none'}."
                raise FormulaError(f"No fit has a coefficient {given!r}.{hint}")
            chosen |= (
                {given: label}
                if given in every
                else {t: t.replace(given, label, 1) for t in levels}
            )
        return chosen or {term: term for term in rows.filter("is_main")["term"]}


def _columns(title: str, fit: Fit, style: Style) -> Iterator[FitColumn]:
    heading = fit._record.heading
    covariance = heading.covariance_title or heading.covariance
    effects = [effect.label for effect in fit._record.setting.effects]
    tests = fit.diagnostics().tidy() if style.diagnostics else None
    for equation, tidy, glance in fit._columns():
        name = title if equation is None else f"{title}: {equation}"
        yield FitColumn(name, tidy, glance, covariance, effects, tests)
