"""Tests of overidentifying restrictions.

Null: the instruments are uncorrelated with the error, and rightly left out of the equation.

- Sargan (1958) is N u'Pz u / u'u, and Basmann (1960) is that times (N - L) / (N - Sargan).
- Wooldridge's (1995) score test multiplies u by what the instruments add to the fitted regressors.
- After LIML, Anderson and Rubin (1950) is N (k - 1), and Basmann's F is (k - 1)(N - L) / (L - K).
- Hansen's (1982) J is the least value of the efficient GMM objective. For a system, the moments
  are every instrument times every equation's residual.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import block_diag, null_space

from ivframe.covariance import MomentCovariance
from ivframe.diagnostics import applicability
from ivframe.diagnostics.forms import SingularError, as_f, require_invertible
from ivframe.diagnostics.score import score_test
from ivframe.engine import Product, SharedScan
from ivframe.errors import NotApplicableError
from ivframe.estimators import Findings, Solved, SolvedSystem, Test
from ivframe.estimators.linear.kclass import liml_excess
from ivframe.estimators.linear.weighting import least_objective, obstacle_to_weighting, sargan

_TITLE = "Tests of overidentifying restrictions"
_NULL = "the instruments are uncorrelated with the error and rightly excluded"
_IF_WEIGHTED_RIGHT = "J is chi-squared only if the {} weight matrix is right."
_EXACTLY_IDENTIFIED = (
    "overid() needs more instruments than endogenous regressors, and this model is exactly "
    "identified. Add an instrument; first_stage() tests their strength."
)


def overid(
    solved: Solved,
    scan: SharedScan,
    prewhiten: int | None = None,
    force_weights: bool = False,
    force_nonrobust: bool = False,
) -> Callable[[], Findings]:
    """Ask `scan` for the sums, and give a function for the tests."""
    problem = solved.problem
    applicability.require_endogenous(problem, "overid()")
    applicability.require_residuals(problem, "overid()")
    if not problem.n_overidentifying:
        raise NotApplicableError(_EXACTLY_IDENTIFIED)
    if (form := solved.estimator.tests.overid) is None:
        raise applicability.undefined_after(solved, "overid()", "tsls, liml or gmm")
    if force_nonrobust and form == "hansen_j":
        raise NotApplicableError("force_nonrobust= applies after tsls and liml only.")
    order = applicability.prewhitening_order(solved, prewhiten, force_nonrobust)
    notes = applicability.require_plain_weights(
        problem.sample.request.weighting, force_weights, "overid()"
    )
    notes += applicability.nonrobust_remark(solved, force_nonrobust)

    if form != "hansen_j" and (solved.vcov.is_unadjusted or force_nonrobust):
        tests = _after_tsls(solved) if form == "sargan" else _after_liml(solved)
        return lambda: Findings(_TITLE, _NULL, tests, notes)
    j = solved.estimate.statistics.j
    if j is None:
        obstacle = obstacle_to_weighting(problem, solved.solution.moments)
        raise SingularError(f"Hansen's J cannot be computed: {obstacle}.")
    differ = solved.vcov is not solved.wmatrix
    doubts = [_IF_WEIGHTED_RIGHT.format(solved.wmatrix.description)] if differ else []
    score = _score(solved, j, order, scan) if form == "sargan" else lambda: None

    def findings() -> Findings:
        scored = {"score": found} if (found := score()) else {}
        return Findings(_TITLE, _NULL, {**scored, "hansen_j": j}, notes, doubts)

    return findings


def saved_j(
    j: Test, weight_type: str | None, force_weights: bool, vcov: str, wmatrix: str
) -> Findings:
    """All that a GMM fit needs of its source is in its own statistic. The last two are in words."""
    notes = applicability.require_plain_weights(weight_type, force_weights, "overid()")
    doubts = [_IF_WEIGHTED_RIGHT.format(wmatrix)] if vcov != wmatrix else []
    return Findings(_TITLE, _NULL, {"hansen_j": j}, notes, doubts)


def _after_tsls(solved: Solved) -> dict[str, Test]:
    problem, shift = solved.problem, solved.solution.shift
    count, df = problem.n_instruments, problem.n_overidentifying
    residual, n = problem.residual(shift), problem.sample.n_free
    statistic, rest = sargan(problem, shift), float(residual[count:] @ residual[count:])
    # N - Sargan, without the cancellation.
    remainder = rest / problem.error_variance(shift)
    basmann = statistic * (n - count) / remainder if remainder else np.inf
    return {"sargan": Test(statistic, df), "basmann": Test(basmann, df)}


def _after_liml(solved: Solved) -> dict[str, Test]:
    """With LIML's own k, also after Fuller and k-class fits."""
    problem = solved.problem
    n, df = problem.sample.n_free, problem.n_overidentifying
    statistic = n * liml_excess(problem)
    return {
        "anderson_rubin": Test(statistic, df),
        "basmann_f": as_f(statistic, df, problem.sample, problem.n_instruments, None),
    }


def _score(solved: Solved, j: Test, prewhiten: int, scan: SharedScan) -> Callable[[], Test | None]:
    problem, request = solved.problem, solved.problem.sample.request
    if solved.vcov.groupings[0][1].is_by_row and (
        not request.weights or request.weights_count_rows
    ):
        return lambda: j  # they are then the same statistic, and J needs no scan
    surplus = problem.excluded @ null_space(problem.zx[problem.n_exogenous :].T)
    residual = problem.residual(solved.solution.shift)
    return score_test(
        problem.sample, solved.vcov, Product(surplus, residual[:, None]), prewhiten, scan
    )


def system_overid(solved: SolvedSystem, force_weights: bool = False) -> Findings:
    problem, solution = solved.problem, solved.solution
    if not problem.is_instrumented or solution.is_diagonal:
        raise NotApplicableError(
            'overid() of a system needs reg3 with method="3sls". For one equation, use tsls.'
        )
    sums = problem.zv
    count, equations = len(sums), len(problem.equations)
    df = count * equations - solution.weighted.root.shape[1]
    if not df:
        raise NotApplicableError(_EXACTLY_IDENTIFIED)
    notes = applicability.require_plain_weights(
        problem.sample.request.weighting, force_weights, "overid()"
    )

    covariance = MomentCovariance(np.kron(solution.sigma, np.eye(count)).astype(np.float64))
    if solved.vcov is not None:
        residuals = problem.residuals(solution.first_shift)
        instruments = np.eye(len(residuals))[:, problem.instruments]
        moments = [Product(instruments, residual[:, None]) for residual in residuals.T]
        covariance = solved.vcov.estimate(*moments, purpose="moment covariance")
    require_invertible(covariance, 1 / problem.sample.nobs, "Hansen's J")
    slopes = block_diag(*(sums[:, problem.regressors[part]] for part in problem.parts))
    target = sums[:, problem.outcomes].T.ravel()
    # From the fit, which meets the constraints, along the directions that they leave free.
    shift, free = solution.weighted.shift, solution.weighted.root
    j = Test(least_objective(slopes @ free, target - slopes @ shift, covariance.matrix), df)
    null = _NULL.replace("the error", "every error")
    return Findings(
        _TITLE,
        null + (", and the constraints hold" if solution.constraints.texts else ""),
        {"hansen_j": j},
        notes,
    )
