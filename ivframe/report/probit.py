"""A probit's printed table, and its row of statistics."""

import polars as pl

from ivframe.estimators import ProbitEstimate
from ivframe.estimators.likelihood.probit import ANCILLARY, LNSIGMA
from ivframe.report import cells
from ivframe.report.printout import Report, report
from ivframe.report.summary import Heading, coefficient_grid, fit_page

_TESTS = {
    "overall": "All slopes zero",
    "endogeneity": "Exogeneity",
    "heteroskedasticity": "Constant variance",
}


def probit_glance(estimate: ProbitEstimate) -> pl.DataFrame:
    counts = {
        "nobs": estimate.nobs,
        "n_dropped": estimate.n_dropped,
        "n_clusters": min(estimate.cluster_counts, default=None),
        "n_params": len(estimate.coefficients.values),
    }
    numbers = {
        "loglik": estimate.loglik,
        "loglik_conditional": estimate.loglik_conditional,
        "loglik_marginal": estimate.loglik_marginal,
        "loglik_two_step": estimate.loglik_two_step,
        **estimate.criteria,
        "min_eigenvalue": estimate.min_eigenvalue,
    }
    return pl.DataFrame(
        [
            *(pl.Series(name, [count], pl.Int64) for name, count in counts.items()),
            *(pl.Series(name, [value], pl.Float64) for name, value in numbers.items()),
            pl.Series("converged", [True]),
            pl.Series("iterations", [len(estimate.steps)], pl.Int64),
        ]
    )


def probit_summary(
    heading: Heading,
    estimate: ProbitEstimate,
    tidy: pl.DataFrame,
    level: float,
    first_stages: bool,
    ancillary: bool,
) -> Report:
    titles = {LNSIGMA: "lnsigma (log of the error's standard deviation)"}
    titles |= {name: f"{name} (first stage)" for name in estimate.endogenous}
    hidden = [*([] if first_stages else estimate.endogenous), *([] if ancillary else [ANCILLARY])]
    shown = tidy.filter(~pl.col("equation").is_in(hidden))
    is_instrumented, criteria = bool(estimate.endogenous), estimate.criteria
    figures = {
        "Observations": f"{estimate.nobs:,}",
        "Rows dropped": estimate.n_dropped and f"{estimate.n_dropped:,}",
        "Clusters": " and ".join(f"{count:,}" for count in estimate.cluster_counts),
        "Iterations": str(len(estimate.steps)),
        f"Log {'pseudo' * estimate.is_pseudo}likelihood": _long(estimate.loglik),
        "  conditional": is_instrumented and _long(estimate.loglik_conditional),
        "  marginal": _long(estimate.loglik_marginal),
        "Two-step, second stage": is_instrumented and _long(estimate.loglik_two_step),
        "AIC": _long(criteria["aic"]),
        "BIC": _long(criteria["bic"]),
        "Hannan-Quinn": _long(criteria["hqc"]),
        "Cragg-Donald": cells.fixed(estimate.min_eigenvalue, 2),
    }
    footer = {
        "Endogenous": cells.names(estimate.endogenous),
        "Excluded instruments": cells.names(estimate.excluded),
        **{_TESTS[name]: test and cells.result(test) for name, test in estimate.tests.items()},
    }
    grid = coefficient_grid(shown, estimate.coefficients.df, level, titles)
    return report(fit_page(heading, estimate.coefficients, figures, [grid], footer), shown)


def _long(value: float | None) -> str:
    """Differences between likelihoods matter, however large they are."""
    return "" if value is None else f"{value:.4f}"
