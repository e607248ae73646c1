"""The object that `compare` returns."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import polars as pl

from ivframe.errors import FormulaError, OptionError, listing, require_choice, suggestion
from ivframe.report import cells, markup, plots
from ivframe.report.export import as_csv
from ivframe.report.layout import Block, Grid, Page, Report, report
from ivframe.report.tests import title_of
from ivframe.results.fit import Fit
from ivframe.results.tables import Printed

_STARS = (0.1, 0.05, 0.01)
_TITLES = {
    "nobs": "Observations",
    "n_dropped": "Rows dropped",
    "n_clusters": "Clusters",
    "r2": "R-squared",
    "adj_r2": "Adj. R-squared",
    "within_r2": "Within R-squared",
    "rmse": "Root MSE",
    "rss": "Residual sum of squares",
    "loglik": "Log likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "wald": "Wald statistic",
    "j": "J statistic",
    "j_p_value": "J p-value",
}


class _Column(NamedTuple):
    title: str
    fit: Fit
    tidy: pl.DataFrame
    glance: dict[str, Any]


class Comparison(Printed):
    """Several fits side by side. Each equation of a system is a column."""

    def __init__(
        self,
        fits: Mapping[str, Fit],
        labels: Mapping[str, str],
        statistics: Sequence[str] | None,
        diagnostics: bool | Sequence[str],
        stars: bool,
        digits: int,
    ) -> None:
        self._fits, self._stars, self._digits = fits, stars, digits
        self._columns = [
            _Column(title if equation is None else f"{title}: {equation}", fit, tidy, row)
            for title, fit in fits.items()
            for equation, tidy, row in fit._columns()
        ]
        self._labels = self._chosen(labels)
        known = dict.fromkeys(name for column in self._columns for name in column.glance)
        if statistics is None:
            statistics = [name for name in ("nobs", "r2", "loglik") if name in known]
        for name in statistics:
            require_choice("statistics", name, known)
        blocks = [self._coefficients(), self._statistics(statistics), self._tests(diagnostics)]
        header = ["", *(title for title, *_ in self._columns)]
        self._grid = Grid(header, [Block(rows) for rows in blocks if rows])
        legend = [f"{'*' * (i + 1)} p < {limit}" for i, limit in enumerate(_STARS)]
        self._note = " ".join(
            [
                "Standard errors in parentheses"
                + (", p-values in brackets." if diagnostics else "."),
                *([", ".join(legend) + "."] if stars else []),
            ]
        )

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
        return plots.coefficients(
            self.tidy(level).with_columns(pl.col("term").replace(self._labels)), level
        )

    def _repr_html_(self) -> str:
        return self.to_html()

    def _chosen(self, labels: Mapping[str, str]) -> dict[str, str]:
        names = [name for fit in self._fits.values() for name in fit._coefficients.names.all]
        # As journals do: the intercept last.
        rows = pl.concat(column.tidy.select("term", "is_main") for column in self._columns)
        rows = rows.sort(pl.col("term") == "Intercept", maintain_order=True)
        every = dict.fromkeys(rows["term"])
        chosen: dict[str, str] = {}
        for given, label in labels.items():
            levels = [name.term for name in names if name.group == given and name.term in every]
            if given not in every and not levels:
                hint = suggestion(given, every) or f" There are {listing(every)}."
                raise FormulaError(f"No fit has a coefficient {given!r}.{hint}")
            chosen |= (
                {given: label}
                if given in every
                else {t: t.replace(given, label, 1) for t in levels}
            )
        return chosen or {term: term for term in rows.filter("is_main")["term"]}

    def _coefficients(self) -> list[list[str]]:
        found = []
        for column in self._columns:
            numbers = column.tidy.select("term", "estimate", "std_error", "p_value")
            found.append(numbers.rows_by_key("term", unique=True))
        rows = []
        for term, label in self._labels.items():
            least = min(
                (each[term][1] for each in found if term in each and each[term][1]), default=1
            )
            decimals = max(self._digits, 1 - math.floor(math.log10(least)))
            pairs = [
                self._pair(decimals, *each[term]) if term in each else ("", "") for each in found
            ]
            rows += [[label, *(top for top, _ in pairs)], ["", *(under for _, under in pairs)]]
        return rows

    def _pair(
        self, decimals: int, estimate: float, error: float, p_value: float | None
    ) -> tuple[str, str]:
        is_ordinary = decimals <= max(self._digits, 8) and abs(estimate) < 1e12
        form = f".{decimals}f" if is_ordinary else f".{self._digits}e"
        is_tested = self._stars and p_value is not None
        stars = sum((p_value or 0) < limit for limit in _STARS) if is_tested else 0
        return f"{estimate:{form}}{'*' * stars}", f"({error:{form}})"

    def _statistics(self, names: Sequence[str]) -> list[list[str]]:
        def shown(value: float | None) -> str:
            return f"{value:,}" if isinstance(value, int) else cells.fixed(value, self._digits)

        rows = [
            [_TITLES.get(n, n), *(shown(c.glance.get(n)) for c in self._columns)] for n in names
        ]
        kinds = [column.fit._record.heading.covariance for column in self._columns]
        effects = [[e.label for e in c.fit._record.setting.effects] for c in self._columns]
        rows += [["Absorbed", *map(", ".join, effects)]] if any(effects) else []
        return [*rows, ["Standard errors", *(kind.split(",")[0] for kind in kinds)]]

    def _tests(self, wanted: bool | Sequence[str]) -> list[list[str]]:
        if not wanted:
            return []
        blank = pl.DataFrame(schema={"group": pl.String})
        tables = {
            id(fit): pl.concat([blank, fit.diagnostics().tidy()], how="diagonal").fill_null("")
            for fit in self._fits.values()
        }
        found = [
            {
                (group, test): rest
                for group, test, *rest in tables[id(column.fit)]
                .select("group", "test", "statistic", "p_value")
                .rows()
            }
            for column in self._columns
        ]
        keys = sorted(dict.fromkeys(key for each in found for key in each), key=lambda key: key[0])
        if not isinstance(wanted, bool):
            known = [test.partition("[")[0] for _, test in keys]
            for name in (name for name in wanted if name not in known):
                raise OptionError(
                    f"No fit has the test {name!r}. They have {listing(dict.fromkeys(known), 20)}."
                )
            keys = [
                key
                for name in wanted
                for key, kind in zip(keys, known, strict=True)
                if kind == name
            ]
        rows = []
        for group, test in keys:
            pairs = [each.get((group, test), (None, None)) for each in found]
            lead = {"first_stage": "First stage", "overid": "Overid."}.get(
                group, group.capitalize()
            )
            label = f"{lead}: {title_of(test)}" if lead else title_of(test)
            rows.append([label, *(cells.fixed(x, 2) for x, _ in pairs)])
            if any(p is not None for _, p in pairs):
                rows.append(["", *("" if p is None else f"[{p:.3f}]" for _, p in pairs)])
        return rows
