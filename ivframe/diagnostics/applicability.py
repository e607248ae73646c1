"""Which tests apply to which fit, and what to use instead."""

from collections.abc import Sequence, Sized

from ivframe.errors import FormulaError, NotApplicableError, OptionError, listing, suggestion
from ivframe.estimators import Solved
from ivframe.estimators.linear.problem import Problem


def require_endogenous(problem: Problem, test: str) -> None:
    require_endogenous_in(problem.terms[problem.n_exogenous :], test)


def require_endogenous_in(endogenous: Sized, test: str) -> None:
    if not len(endogenous):
        raise NotApplicableError(
            f"{test} needs an endogenous regressor, and this model has none. Give tsls or probit "
            "one, as in 'y ~ x + [d ~ z]'."
        )


def undefined_after(solved: Solved, test: str, alternatives: str) -> NotApplicableError:
    return NotApplicableError(
        f"{test} is not defined after {solved.estimator.name}. Fit with {alternatives}."
    )


def require_residuals(problem: Problem, test: str) -> None:
    if problem.is_perfect:
        raise NotApplicableError(f"{test} does not apply: the fit is perfect, with no residual.")


def require_plain_weights(weight_type: str | None, is_forced: bool, test: str) -> list[str]:
    """Returns the remark that goes with forced weights."""
    if weight_type in (None, "frequency"):
        return []
    if not is_forced:
        raise NotApplicableError(
            f"After {weight_type} weights, {test} may not have its stated distribution. Give "
            "force_weights=True to compute it anyway."
        )
    return [f"Under {weight_type} weights the p-values may not be right."]


def tested_terms(solved: Solved, terms: Sequence[str], first: int, what: str) -> list[int]:
    """The positions of `terms`, or of all, among the coefficients from the `first` on."""
    names = solved.estimate.coefficients.names
    allowed = list(names.positions)[first:]
    chosen = set() if terms else set(allowed)
    for term in terms:
        found = names.whole(term)
        if not found or not set(found) <= set(allowed):
            hint = suggestion(term, allowed) or f" Those are {listing(allowed)}."
            raise FormulaError(f"{term!r} is not {what} of this fit.{hint}")
        chosen.update(found)
    return sorted(names.positions[name] for name in chosen)


def nonrobust_remark(solved: Solved, is_forced: bool) -> list[str]:
    if is_forced and not solved.vcov.is_unadjusted:
        return ["Unlike the fit's standard errors, these tests assume i.i.d. errors."]
    return []


def prewhitening_order(solved: Solved, prewhiten: int | None, force_nonrobust: bool) -> int:
    has_lags = any(grouping.lags for _, grouping in solved.vcov.groupings)
    has_score_test = solved.estimator.tests.overid == "sargan" and not force_nonrobust
    if prewhiten is not None and not (has_lags and has_score_test):
        raise OptionError(
            "prewhiten= belongs to the score test after tsls with a HAC or Driscoll-Kraay "
            "covariance. Leave it out."
        )
    return 1 if prewhiten is None else prewhiten
