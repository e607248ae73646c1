"""What holds of every fit, and so must hold of a file before anything is computed from it."""

from collections.abc import Iterator

import numpy as np

from ivframe.engine.predict.source_info import SourceInfo
from ivframe.estimators import Coefficients, Estimate, ProbitEstimate, SystemEstimate
from ivframe.estimators.likelihood.probit import LNSIGMA
from ivframe.postestimation.specification import Specification
from ivframe.saving.record import Record

# Each condition may rely on those before it, as they are taken one at a time.
_Conditions = Iterator[object]

_PROBIT_TESTS = {"overall", "endogeneity", "heteroskedasticity"}


def is_consistent(record: Record) -> bool:
    return all(_of_record(record))


def _of_record(record: Record) -> _Conditions:
    yield sum(map(bool, (record.linear, record.system, record.probit))) == 1
    yield from _of_coefficients(record.coefficients, is_single=bool(record.linear))
    yield from _of_effects(record.setting)
    yield all(record.setting.computed.values())
    yield (step := record.setting.step) is None or step.count is None or step.count > 0

    equations, start = record.equations, 0
    yield equations
    for equation in equations:
        yield equation.first == start
        yield equation.has_effects == bool(record.setting.effects)
        yield (equation.unit is None) == (equations[0].unit is None)
        yield equation.unit is None or (record.system and record.setting.panel)
        yield from _of_equation(equation)
        start = equation.part.stop
    left = len(record.coefficients.values) - start
    if record.linear:
        yield not left and len(equations) == 1
        yield from _of_linear(record.linear)
    if record.system:
        yield not left
        yield from _of_system(record.system, equations)
    if record.probit:
        yield from _of_probit(record.probit, equations, left)


def _of_coefficients(coefficients: Coefficients, is_single: bool) -> _Conditions:
    names, rank = coefficients.names, len(coefficients.core)
    yield (count := len(names.all)) == len(names.positions)
    yield count or is_single
    yield all((name.equation is None) == is_single for name in names.all)
    yield coefficients.values.shape == (count,)
    yield coefficients.root.shape == (count, rank)
    yield coefficients.core.shape == (rank, rank)
    yield coefficients.constraints.shape[1:] == (count + 1,)
    with np.errstate(all="ignore"):
        covariance = coefficients.covariance
    yield all(
        np.isfinite(x).all() for x in (covariance, coefficients.values, coefficients.constraints)
    )
    yield coefficients.df is None or coefficients.df >= 0


def _of_effects(setting: SourceInfo) -> _Conditions:
    for effect in setting.effects:
        yield effect.levels.height > 0
        yield effect.values.shape == effect.components.shape[1:] == (effect.levels.height,)
    yield not sum(len(e.components) * (1 if e.is_largest else -1) for e in setting.effects)


def _of_equation(equation: Specification) -> _Conditions:
    yield equation.regressors or equation.has_effects
    yield all(len(alias.weights) == len(equation.regressors) for alias in equation.aliases)
    yield all(0 < len(each) == len(equation.instruments) for each in equation.first_stages.values())
    yield all(factor.base in factor.levels for factor in equation.factors)
    yield equation.rmse >= 0 and np.isfinite(equation.rmse * equation.rmse)


def _of_linear(estimate: Estimate) -> _Conditions:
    yield estimate.moment_covariance.shape == (len(set(estimate.instruments)),) * 2
    yield len(estimate.moment_covariance) == len(estimate.instruments)


def _of_system(estimate: SystemEstimate, equations: list[Specification]) -> _Conditions:
    yield list(estimate.equations) == [equation.name for equation in equations]
    yield estimate.true_errors.shape == estimate.coefficients.values.shape
    yield estimate.sigma.shape == (len(equations),) * 2
    yield np.linalg.slogdet(estimate.sigma).sign > 0


def _of_probit(
    estimate: ProbitEstimate, equations: list[Specification], ancillary: int
) -> _Conditions:
    p = len(estimate.endogenous)
    yield ancillary == p * (p + 3) // 2
    structural, stages = equations[: len(equations) - p], equations[len(equations) - p :]
    yield [each.name for each in stages] == estimate.endogenous
    yield structural and [each.name for each in structural[1:]] in ([], [LNSIGMA])
    yield LNSIGMA not in (structural[0].name, *estimate.endogenous)
    shapes = [each.shape for each in (estimate.psi, estimate.root, estimate.chain)]
    yield shapes == [(p,), (p, p), (ancillary, ancillary)]
    yield np.hypot.reduce(estimate.psi, initial=0.0) < 1 and (np.diag(estimate.root) > 0).all()
    yield estimate.nobs > 1 and estimate.tests.keys() <= _PROBIT_TESTS
