"""Each predicted statistic as one expression, which polars, SQL and margins all work from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from ivframe.arrays import Floats
from ivframe.errors import NotApplicableError, OptionError, require_choice
from ivframe.estimators import Coefficients
from ivframe.formula import (
    EFFECTS,
    Column,
    Expression,
    Number,
    apply,
    at_level,
    joined,
    normal_density,
)
from ivframe.postestimation.specification import Alias, Specification

BOUNDED = ("pr", "e", "ystar")
STATISTICS = ("xb", "residuals", "stdp", "stdf", *BOUNDED, "sample", "scores")
# In standard deviations: the normal distribution has no mass beyond it that a double can hold.
_FAR = 40.0
_ESTIMABLE = 1e-6
_MOST_TERMS_SQUARED = 60


@dataclass(frozen=True)
class Asked:
    """A statistic to predict, with its bounds if it takes any."""

    statistic: str
    lower: Expression | None = None
    upper: Expression | None = None


def _bound(option: str, given: object, unbounded: float) -> Expression | None:
    if isinstance(given, str):
        return apply("term", Column(given))
    if given is None or (isinstance(given, Real) and float(given) == unbounded):
        return None
    if isinstance(given, bool) or not isinstance(given, Real) or not math.isfinite(given):
        raise OptionError(f"{option}= takes a number or the name of a column, not {given!r}.")
    return Number(float(given))


def _response(wanted: Asked, index: Expression, sigma: float) -> Expression:
    """What follows from the linear index, if the errors are normal and the regressors exogenous."""
    if wanted.statistic == "xb":
        return index

    def standardised(bound: Expression | None, limit: str, far: float) -> Expression:
        if bound is None:
            return Number(far)
        return apply(limit, apply("/", apply("-", bound, index), Number(sigma)), Number(far))

    def cdf(sign: Expression, z: Expression) -> Expression:
        return apply("normal_cdf", apply("*", sign, z))

    a, b = (
        standardised(wanted.lower, "at_least", -_FAR),
        standardised(wanted.upper, "at_most", _FAR),
    )
    # An interval in the upper tail is reflected, where its two probabilities would both be near 1.
    side = apply("-", Number(1.0), apply("*", Number(2.0), apply(">", a, Number(0.0))))
    mass = apply("*", side, apply("-", cdf(side, b), cdf(side, a)))
    if wanted.statistic == "pr":
        return mass
    error: Expression = apply("-", normal_density(a), normal_density(b))
    if wanted.statistic == "e":
        error = apply("/", error, mass)
    else:
        ends = [apply("*", z, cdf(Number(sign), z)) for z, sign in ((a, 1.0), (b, -1.0))]
        error = joined("+", [error, *ends])
    return apply("+", index, apply("*", Number(sigma), error))


def weighted_sum(weights: Sequence[float], parts: Sequence[Expression]) -> Expression:
    terms = [apply("*", Number(weight), part) for weight, part in zip(weights, parts, strict=True)]
    return joined("+", terms or [Number(0.0)])


def guards(equation: Specification, panel: str | None) -> list[Expression]:
    """Each is 1 where the equation can be applied, and missing at an unseen level or cell."""
    found = [factor.is_known for factor in equation.own_factors]
    # What absorbed effects explain is part of them.
    aliases = [] if equation.has_effects else equation.aliases
    found += [_is_estimable(alias, equation) for alias in aliases if alias.regressor.levels]
    if equation.unit is not None:
        found.append(apply("only_if", at_level(Column(str(panel)), equation.unit)))
    return found


def _is_estimable(alias: Alias, equation: Specification) -> Expression:
    pairs = [(-1.0, alias.regressor), *zip(alias.weights, equation.regressors, strict=True)]
    terms = [apply("*", Number(weight), each.expression) for weight, each in pairs if weight]
    size = apply("*", Number(_ESTIMABLE), joined("+", [apply("abs", term) for term in terms]))
    return apply("only_if", apply("<=", apply("abs", joined("+", terms)), size))


def estimable_part(vectors: Floats, equation: Specification) -> Floats:
    """Rows over the regressors and then the aliases, without the aliases. NaN if those matter."""
    count = len(equation.regressors)
    weights = np.array([alias.weights for alias in equation.aliases]).reshape(-1, count).T
    own, omitted = vectors[:, :count], vectors[:, count:]
    size = np.abs(omitted) + np.abs(own) @ np.abs(weights)
    is_estimable = (np.abs(omitted - own @ weights) <= _ESTIMABLE * size).all(axis=1)
    return np.where(is_estimable[:, None], own, np.nan)


@dataclass(frozen=True)
class Predictor:
    """A linear fit's equations, from which each predicted statistic is written as an expression.

    `sigma` is a system's, where every row has all its equations.
    """

    coefficients: Coefficients
    equations: list[Specification]
    panel: str | None
    sigma: Floats | None

    def asked(self, statistic: object, lower: object, upper: object, *, averaged: bool) -> Asked:
        """`averaged` allows only the statistics that have margins."""
        chosen = self._chosen(statistic, ("xb", *BOUNDED) if averaged else STATISTICS)
        bounds = _bound("lower", lower, -math.inf), _bound("upper", upper, math.inf)
        if (chosen in BOUNDED) == (bounds == (None, None)):
            raise OptionError(
                "lower= and upper= go with 'pr', 'e' and 'ystar', which need one or both."
            )
        if isinstance(lower, Real) and isinstance(upper, Real) and upper <= lower:
            raise OptionError("lower= must be less than upper=.")
        return Asked(chosen, *bounds)

    def averaged(self, wanted: Asked, equation: Specification) -> list[Specification]:
        """The adjacent equations whose indices `response` takes."""
        return [equation]

    def response(self, wanted: Asked, indices: Sequence[Expression], sigma: float) -> Expression:
        return _response(wanted, indices[0], sigma)

    def outputs(self, wanted: Asked, chosen: Sequence[Specification]) -> dict[str, Expression]:
        """Several `chosen` equations are a long table's, and each row takes its own unit's."""
        if wanted.statistic == "scores":
            return self._scores()
        if wanted.statistic == "sample":
            return {"sample": joined("+", [equation.used for equation in chosen])}
        each = [self._guarded(self._statistic(wanted, equation), equation) for equation in chosen]
        return {wanted.statistic: joined("coalesce", each)}

    def index(self, equation: Specification) -> Expression:
        slopes = self.coefficients.values[equation.part].tolist()
        index = weighted_sum(slopes, [regressor.expression for regressor in equation.regressors])
        return apply("+", index, EFFECTS) if equation.has_effects else index

    def added_variance(self, statistic: str, equation: Specification) -> float:
        """What a forecast's variance has beyond the prediction's."""
        equation.require_no_effects(repr(statistic))
        if statistic == "stdf" and self.coefficients.is_survey:
            raise NotApplicableError("'stdf' is not defined under iv.Survey. Use 'stdp'.")
        return equation.rmse**2 if statistic == "stdf" else 0.0

    def _statistic(self, wanted: Asked, equation: Specification) -> Expression:
        if wanted.statistic == "residuals":
            return apply("-", apply("term", equation.dependent), self.index(equation))
        if wanted.statistic in ("stdp", "stdf"):
            own = self.added_variance(wanted.statistic, equation)
            return apply("sqrt", apply("+", self._variance(equation), Number(own)))
        if wanted.statistic in BOUNDED and not equation.rmse:
            raise NotApplicableError(
                f"{wanted.statistic!r} needs an error, and the fit is perfect."
            )
        found = self.response(wanted, [self.index(equation)], equation.rmse)
        if wanted.lower is None or wanted.upper is None:
            return found
        return apply("*", found, apply("only_if", apply("<=", wanted.lower, wanted.upper)))

    def _variance(self, equation: Specification) -> Expression:
        """As a sum of squares, which cannot cancel as x'Vx does."""
        if len(equation.regressors) > _MOST_TERMS_SQUARED:
            raise NotApplicableError(
                f"A standard error of more than {_MOST_TERMS_SQUARED} terms is too long to write "
                "as one expression. Use predict()."
            )
        triangle = np.linalg.qr(self.coefficients.spread()[equation.part].T, mode="r")
        columns = [regressor.expression for regressor in equation.regressors]
        parts = [weighted_sum(row[i:].tolist(), columns[i:]) for i, row in enumerate(triangle)]
        return joined("+", [apply("^", part, Number(2.0)) for part in parts] or [Number(0.0)])

    def _scores(self) -> dict[str, Expression]:
        equations = self.equations
        residuals = [self._guarded(self._statistic(Asked("residuals"), e), e) for e in equations]
        if any(name.equation is not None for name in self.coefficients.names.all):
            if self.sigma is None:
                raise NotApplicableError(
                    "'scores' of a system need a row with all its equations: sureg or reg3 on a "
                    "wide table. Use 'residuals'."
                )
            rows = zip(equations, np.linalg.inv(self.sigma).tolist(), strict=True)
            return {equation.name: weighted_sum(row, residuals) for equation, row in rows}
        (equation,), (residual,) = equations, residuals
        if equation.first_stages and equation.has_effects:
            raise NotApplicableError(
                "With absorbed effects, 'scores' are not defined. Use 'residuals'."
            )
        instruments = [each.expression for each in equation.instruments]
        known = [factor.is_known for factor in equation.factors]
        scores = {
            name: _finite(joined("*", [weighted_sum(slopes, instruments), residual, *known]))
            for name, slopes in equation.first_stages.items()
        }
        return {**scores, "`exogenous`" if "exogenous" in scores else "exogenous": residual}

    def _guarded(self, value: Expression, *equations: Specification) -> Expression:
        known = dict.fromkeys(each for e in equations for each in guards(e, self.panel))
        return _finite(joined("*", [value, *known]))

    @staticmethod
    def _chosen(statistic: object, choices: Sequence[str]) -> str:
        """The first is the default."""
        statistic = choices[0] if statistic is None else statistic
        require_choice("statistic", statistic, choices)
        return str(statistic)


def _finite(value: Expression) -> Expression:
    return apply("finite_or_null", value)
