"""Tests that regressors treated as endogenous are exogenous.

Null: the tested regressors Y1 are uncorrelated with the error.

- Durbin (1954) and Wu-Hausman (Wu 1974; Hausman 1978). With e the 2SLS residuals when Y1 joins
  the instruments and u the fit's, d = e'P[Z, Y1] e - u'Pz u. Durbin is N d / e'e, and Wu-Hausman
  is (d / p) / ((e'e - d) / (N - K - p)).
- Wooldridge's (1995) score and regression tests. With r the first-stage residuals, residualised
  again on X, the first multiplies r by the OLS residual, and the second is the robust F of r added
  to the OLS regression.
- The C statistic (Hayashi 2000, p. 220): Hansen's J with Y1 among the instruments, less that of
  the fit's own instruments under the same S.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ivframe.arrays import Floats
from ivframe.diagnostics import applicability
from ivframe.diagnostics.forms import as_f, quadratic, require_invertible, span
from ivframe.diagnostics.score import score_test
from ivframe.engine import Product, SharedScan
from ivframe.errors import NotApplicableError, listing
from ivframe.estimators import Findings, Solved, Test
from ivframe.estimators.linear.problem import Problem
from ivframe.estimators.linear.weighting import least_objective

_Tests = Callable[[], dict[str, Test]]


def endogeneity(
    solved: Solved,
    scan: SharedScan,
    terms: Sequence[str] = (),
    prewhiten: int | None = None,
    force_weights: bool = False,
    force_nonrobust: bool = False,
) -> Callable[[], Findings]:
    """Ask `scan` for the sums, and give a function for the tests."""
    problem = solved.problem
    applicability.require_endogenous(problem, "endogeneity()")
    applicability.require_residuals(problem, "endogeneity()")
    if (form := solved.estimator.tests.endogeneity) is None:
        raise applicability.undefined_after(solved, "endogeneity()", "tsls or gmm")
    if force_nonrobust and form == "c":
        raise NotApplicableError("force_nonrobust= gives Durbin and Wu-Hausman after tsls only.")
    order = applicability.prewhitening_order(solved, prewhiten, force_nonrobust)
    tested = applicability.tested_terms(
        solved, terms, problem.n_exogenous, "an endogenous regressor"
    )
    notes = applicability.require_plain_weights(
        problem.sample.request.weighting, force_weights, "endogeneity()"
    )
    notes += applicability.nonrobust_remark(solved, force_nonrobust)
    names = problem.names([problem.terms[j] for j in tested])

    added = _added_instruments(problem, tested)
    if not added.size:
        raise NotApplicableError(
            f"The instruments explain {listing(names)} perfectly, so there is no endogeneity to "
            "test. Fit with ols."
        )
    if form == "c":
        tests = _c_statistic(solved, added, scan)
    elif solved.vcov.is_unadjusted or force_nonrobust:
        tests = partial(_durbin_wu_hausman, problem, added)
    elif len(tested) < len(problem.terms) - problem.n_exogenous:
        raise NotApplicableError(
            "After robust 2SLS, only all the endogenous regressors can be tested together. For a "
            "subset, fit with gmm, whose endogeneity() gives the C statistic."
        )
    else:
        tests = _wooldridge(solved, added, order, scan)
    null = f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} exogenous"
    return lambda: Findings("Tests of endogeneity", null, tests(), notes)


def _added_instruments(problem: Problem, tested: list[int]) -> Floats:
    """What the tested regressors add to the instruments. Its width is the test's df."""
    k1 = problem.n_exogenous
    columns = problem.regressors[:, k1:] @ problem.triangle[k1:, tested]
    columns /= np.hypot.reduce(columns, axis=0)
    columns[: problem.n_instruments] = 0
    return span(columns)


def _two_stage(problem: Problem, added: Floats) -> tuple[Floats, Floats]:
    """The excluded instruments with those `added`, and the residual of 2SLS on them."""
    instruments = np.column_stack([problem.excluded, added])
    endogenous = problem.regressors[:, problem.n_exogenous :]
    shift = np.linalg.lstsq(instruments.T @ endogenous, instruments.T @ problem.outcome)[0]
    return instruments, problem.outcome - endogenous @ shift


def _durbin_wu_hausman(problem: Problem, added: Floats) -> dict[str, Test]:
    (wider, e), (own, u) = _two_stage(problem, added), _two_stage(problem, added[:, :0])
    gain = max(float(np.sum((e @ wider) ** 2) - np.sum((u @ own) ** 2)), 0.0)
    n, df, total = problem.sample.n_free, added.shape[1], float(e @ e)
    _require_left_over(problem, df, total - gain)
    wald = n * gain / (total - gain)
    return {
        "durbin": Test(n * gain / total, df),
        "wu_hausman": as_f(wald, df, problem.sample, len(problem.terms) + df, None),
    }


def _wooldridge(solved: Solved, added: Floats, prewhiten: int, scan: SharedScan) -> _Tests:
    problem, sample = solved.problem, solved.problem.sample
    beyond = np.linalg.qr(added - problem.regressors @ (problem.regressors.T @ added)).Q
    slopes, df = beyond.T @ problem.outcome, added.shape[1]
    residual = problem.outcome - beyond @ slopes
    _require_left_over(problem, df, float(residual @ residual))
    of_scores = Product(beyond, problem.outcome[:, None])
    score = score_test(sample, solved.vcov, of_scores, prewhiten, scan)
    asked = solved.vcov.ask(scan, Product(beyond, residual[:, None]), purpose="regression test")

    def tests() -> dict[str, Test]:
        found, covariance = score(), asked()
        typical = residual @ residual / sample.nobs
        wald = quadratic(slopes, covariance, typical, "The regression test")
        regression = as_f(wald, df, sample, len(problem.terms) + df, covariance)
        return {**({"score": found} if found else {}), "regression": regression}

    return tests


def _require_left_over(problem: Problem, df: int, share: float) -> None:
    if problem.sample.n_free <= len(problem.terms) + df or share < 1e-13:
        raise NotApplicableError(
            "endogeneity() does not apply: with the first-stage residuals added, the regression "
            "fits perfectly. It needs more rows."
        )


def _c_statistic(solved: Solved, added: Floats, scan: SharedScan) -> _Tests:
    """Only the excluded instruments' moments enter J, since the controls' can be set to zero."""
    problem = solved.problem
    instruments, residual = _two_stage(problem, added)
    moments, center = Product(instruments, residual[:, None]), solved.estimator.center
    asked = solved.wmatrix.ask(scan, moments, center=center, purpose="C statistic")
    slopes = instruments.T @ problem.regressors[:, problem.n_exogenous :]
    sums = residual @ instruments

    def tests() -> dict[str, Test]:
        require_invertible(covariance := asked(), 1 / problem.sample.nobs, "The C statistic")
        wider, own = (
            least_objective(slopes[:count], sums[:count], covariance.matrix[:count, :count])
            for count in (len(sums), problem.n_excluded)
        )
        return {"c": Test(max(wider - own, 0.0), added.shape[1])}

    return tests
