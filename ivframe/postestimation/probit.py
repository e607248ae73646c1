"""A probit's predictions, each as one expression.

The probability is Phi(x'b / s): that of the outcome if the regressors were set to x, which needs
no instrument. The log-likelihood and the scores also use each row's first-stage errors.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ivframe.errors import NotApplicableError, OptionError, listing
from ivframe.estimators import ProbitEstimate
from ivframe.estimators.likelihood.probit import LNSIGMA
from ivframe.formula import Expression, Number, apply, joined
from ivframe.postestimation.predictions import Asked, Predictor, weighted_sum
from ivframe.postestimation.specification import Specification

STATISTICS = ("pr", "xb", "sigma", "loglik", "first_stage_residuals", "stdp", "sample", "scores")
_OF_THE_MODEL = ("pr", "sigma", "loglik", "scores")
_LOG_OF_PEAK = -math.log(2 * math.pi) / 2


@dataclass(frozen=True)
class ProbitPredictor(Predictor):
    """The predictor of a probit.

    `equations` are the outcome's, the variance's if there is one, and the first stages.
    """

    estimate: ProbitEstimate

    def asked(self, statistic: object, lower: object, upper: object, *, averaged: bool) -> Asked:
        if lower is not None or upper is not None:
            raise OptionError("lower= and upper= belong to linear models, not to a probit.")
        return Asked(self._chosen(statistic, ("pr", "xb") if averaged else STATISTICS))

    def outputs(self, wanted: Asked, chosen: Sequence[Specification]) -> dict[str, Expression]:
        statistic, (equation,) = wanted.statistic, chosen
        self._check_equation(statistic, equation)
        if statistic == "first_stage_residuals":
            residuals = super().outputs(Asked("residuals"), [self._first_stage(equation)])
            return {statistic: residuals["residuals"]}
        if statistic not in _OF_THE_MODEL:
            return super().outputs(wanted, chosen)
        if statistic == "sigma":
            variance = self._variance_equation
            sigma = apply("exp", self._log_sigma)
            return {statistic: self._guarded(sigma, variance) if variance else sigma}
        if statistic == "pr":
            found = self.response(wanted, [self.index(each) for each in self._structural])
            return {statistic: self._guarded(found, *self._structural)}
        row = _RowLikelihood(self, self._log_sigma, self._first_stages)
        parts = {statistic: row.loglik} if statistic == "loglik" else row.scores()
        return {name: self._guarded(part, *self.equations) for name, part in parts.items()}

    def averaged(self, wanted: Asked, equation: Specification) -> list[Specification]:
        self._check_equation(wanted.statistic, equation)
        return self._structural if wanted.statistic == "pr" else [equation]

    def response(
        self, wanted: Asked, indices: Sequence[Expression], sigma: float = 1.0
    ) -> Expression:
        index, *log_sigma = indices
        if wanted.statistic == "xb":
            return index
        shrunk = [apply("exp", apply("negative", each)) for each in log_sigma]
        return apply("normal_cdf", joined("*", [index, *shrunk]))

    @property
    def _variance_equation(self) -> Specification | None:
        return next((each for each in self.equations if each.name == LNSIGMA), None)

    @property
    def _structural(self) -> list[Specification]:
        return self.equations[: 2 if self._variance_equation else 1]

    @property
    def _first_stages(self) -> list[Specification]:
        return self.equations[len(self._structural) :]

    @property
    def _log_sigma(self) -> Expression:
        return self.index(self._variance_equation) if self._variance_equation else Number(0.0)

    def _check_equation(self, statistic: str, equation: Specification) -> None:
        if statistic in _OF_THE_MODEL and equation is not self.equations[0]:
            raise OptionError(f"{statistic!r} is of the whole model. With equation=, use 'xb'.")

    def _first_stage(self, equation: Specification) -> Specification:
        stages = self._first_stages
        if not stages:
            raise NotApplicableError("This probit has no endogenous regressor, and no first stage.")
        if equation not in stages and (len(stages) > 1 or equation.name == LNSIGMA):
            raise OptionError(f"Name one of {listing(each.name for each in stages)} in equation=.")
        return equation if equation in stages else stages[0]


class _RowLikelihood:
    """One row's log likelihood and scores, as expressions.

    As in gretl, o = C'u and v = (t + o'psi) / r, with t = x'b / s and r^2 = 1 - psi'psi.
    """

    def __init__(
        self, predictor: ProbitPredictor, log_sigma: Expression, stages: list[Specification]
    ) -> None:
        self._estimate = estimate = predictor.estimate
        self._equations, outcome = predictor.equations, predictor.equations[0]
        self._r = math.sqrt(1 - estimate.psi @ estimate.psi)
        self._shrink = apply("exp", apply("negative", log_sigma))
        self._t = apply("*", predictor.index(outcome), self._shrink)
        self._u = [apply("-", apply("term", e.dependent), predictor.index(e)) for e in stages]
        self._o = [weighted_sum(column, self._u) for column in estimate.root.T.tolist()]
        loadings = np.append(1.0, estimate.root @ estimate.psi) / self._r
        self._v = weighted_sum(loadings.tolist(), [self._t, *self._u])
        y = apply("term", outcome.dependent)
        is_binary = apply("|", apply("==", y, Number(0.0)), apply("==", y, Number(1.0)))
        self._sign = apply(
            "*", weighted_sum([2.0, -1.0], [y, Number(1.0)]), apply("only_if", is_binary)
        )
        self._conditional = apply("log_normal_cdf", apply("*", self._sign, self._v))

    @property
    def loglik(self) -> Expression:
        constant = len(self._u) * _LOG_OF_PEAK + np.log(np.diag(self._estimate.root)).sum()
        parts = [self._conditional, Number(float(constant)), *map(_squared, self._o)]
        return weighted_sum([1.0, 1.0, *[-0.5] * len(self._o)], parts)

    def scores(self) -> dict[str, Expression]:
        """The derivatives in each equation's index, and in each ancillary parameter."""
        estimate, r, u, o = self._estimate, self._r, self._u, self._o
        psi, root, p = estimate.psi, estimate.root, len(u)
        exponent = weighted_sum(
            [-0.5, -1.0, _LOG_OF_PEAK], [_squared(self._v), self._conditional, Number(1.0)]
        )
        m = joined("*", [self._sign, apply("exp", exponent), Number(1 / r)])
        scores: list[Expression] = [apply("*", m, self._shrink)]
        scores += [apply("negative", apply("*", m, self._t))] * (len(self._equations) - 1 - p)
        scores += [weighted_sum([-float(row @ psi), *row.tolist()], [m, *o]) for row in root]

        # Each of gretl's parameters has the score m times one part, plus another.
        with_m = [weighted_sum([1.0, psi[j] / r], [o[j], self._v]) for j in range(p)]
        alone: list[Expression] = [Number(0.0)] * p
        for j, i in zip(*np.triu_indices(p), strict=True):
            with_m.append(apply("*", Number(psi[j]), u[i]))
            alone.append(apply("-", Number(float(i == j) / root[j, j]), apply("*", o[j], u[i])))
        for weights in estimate.chain.T.tolist():
            by_m = apply("*", m, weighted_sum(weights, with_m))
            scores.append(apply("+", by_m, weighted_sum(weights, alone)))
        ancillary = estimate.coefficients.names.all[self._equations[-1].part.stop :]
        names = [*(each.name for each in self._equations), *(name.term for name in ancillary)]
        return dict(zip(names, scores, strict=True))


def _squared(value: Expression) -> Expression:
    return apply("^", value, Number(2.0))
