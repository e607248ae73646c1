"""Fits set against one another."""

from collections.abc import Iterable, Mapping, Sequence

from ivframe import arguments as checks
from ivframe.errors import ArgumentError, NotApplicableError, OptionError
from ivframe.journal import Journal
from ivframe.postestimation.hausman import hausman as hausman_test
from ivframe.report import cells
from ivframe.report.comparison import Style
from ivframe.results import Fit
from ivframe.results.comparison import Comparison
from ivframe.results.tests import TestResult


def hausman(consistent: Fit, efficient: Fit) -> TestResult:
    """Hausman's test that two fits' common slopes agree. Both must have unadjusted errors."""
    fits, journal = fits_in("hausman", [consistent, efficient]), Journal()
    for fit in fits:
        record = fit._record
        if not record.heading.is_model_based or record.setting.weight_type == "probability":
            raise NotApplicableError(
                "hausman needs unadjusted errors and no probability weights, or neither fit is "
                "efficient. Use fit.endogeneity(), which is robust."
            )
    if len({int(fit.glance()["nobs"][0]) for fit in fits}) > 1:
        journal.warn("The two fits have different numbers of observations.")
    findings = hausman_test(consistent._coefficients, efficient._coefficients, journal)
    journal.raise_warnings()
    return TestResult(findings)


def compare(
    fits: Mapping[str, Fit] | Sequence[Fit],
    *,
    terms: Mapping[str, str] | Sequence[str] | None = None,
    statistics: Sequence[str] | None = None,
    diagnostics: bool | Sequence[str] = False,
    stars: bool = True,
    digits: int = 3,
) -> Comparison:
    """Several fits side by side, as text, Markdown, HTML, LaTeX, CSV or a plot.

    Args:
        fits: a dict of column title to fit, or a list, which is numbered.
        terms: the coefficients to show, in order; a dict also gives their labels.
        statistics: columns of `glance()` to put under them: `nobs`, and `r2` or `loglik`.
        diagnostics: True for every row of each fit's `diagnostics()`, or the tests to show.
        stars: mark p-values below 0.1, 0.05 and 0.01.
        digits: decimals, with more wherever a standard error needs them.
    """
    listed = fits_in("compare", fits.values() if isinstance(fits, Mapping) else fits)
    numbers = [f"({number + 1})" for number in range(len(listed))]
    titles = list(map(cells.key, fits)) if isinstance(fits, Mapping) else numbers
    if len(set(titles)) < len(titles):
        raise OptionError("Two of the fits' titles read the same as text. Give each its own.")
    labels = {name: name for name in checks.texts("terms=", [terms], optional=True)}
    if isinstance(terms, Mapping):
        labels = {name: str(label) for name, label in terms.items()}
    if statistics is not None:
        statistics = checks.texts("statistics=", [statistics], optional=True)
    if not isinstance(diagnostics, bool):
        diagnostics = checks.texts("diagnostics=", [diagnostics])
    checks.check_switch("stars", stars)
    style = Style(statistics, diagnostics, stars, checks.check_count("digits", digits, most=15))
    return Comparison(dict(zip(titles, listed, strict=True)), labels, style)


def fits_in(taker: str, given: object) -> list[Fit]:
    fits = list(given) if isinstance(given, Iterable) else []
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise ArgumentError(f"{taker} takes fits, as the estimators and iv.load return them.")
    return fits
