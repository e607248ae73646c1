"""Between the likelihood's parameters and those that are reported, in the user's units.

Reported are b, a and the first stages, then either each first-stage error's correlation with the
outcome's error, its standard deviation and the correlations among them, or gretl's psi and C.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ivframe.arrays import Floats
from ivframe.errors import DataError, OptionError, suggestion
from ivframe.estimators.iteration import Start, start_by_name
from ivframe.estimators.likelihood.probit.problem import ANCILLARY, LNSIGMA, ProbitProblem
from ivframe.estimators.matrices import upper_inverse
from ivframe.formula import Name, Names

_COMPLEX_STEP = 1e-30
_LARGEST_EXPONENT = 250


@dataclass(frozen=True)
class ReportedParameters:
    """The reported `values` at one point, and their derivatives in the likelihood's parameters.

    `orthonormal` is b on orthonormal regressors, where collinearity costs no digits. It and `psi`
    come with their derivatives. `root` and `chain` are as in a `ProbitEstimate`.
    """

    values: Floats
    jacobian: Floats
    orthonormal: tuple[Floats, Floats]
    psi: tuple[Floats, Floats]
    root: Floats
    chain: Floats


class ParameterMap:
    """The map between the likelihood's parameters and those that are reported.

    The slopes are `_linear` of the unit-free ones, plus `_offset`.
    """

    def __init__(self, problem: ProbitProblem, is_hip: bool) -> None:
        self._problem, self._likelihood, self.is_hip = problem, problem.likelihood, is_hip
        mean, variance, root = problem.mean, problem.variance, problem.root_weight
        coordinates, count = mean.sample.basis.coordinates, problem.likelihood.n_instruments
        instruments = upper_inverse(coordinates[:count, mean.instrument_terms[:count]])
        self._centre = problem.variance_centre
        self._blocks = [
            root * upper_inverse(mean.triangle),
            root * upper_inverse(variance.triangle[1:, 1:] if variance else np.empty((0, 0))),
            np.kron(problem.spread.T, root * instruments),
        ]
        self._linear = block_diag(*self._blocks)
        least_squares = (instruments @ coordinates[:count, problem.endogenous]).T.ravel()
        self._offset = np.pad(least_squares, (len(self._linear) - least_squares.size, 0))
        self._unspread = upper_inverse(problem.spread.T).T
        self.names = self._names()

    def values(self, theta: Floats) -> Floats:
        free, count = self._unit_free(theta), len(self._linear)
        return np.append(self._linear @ free[:count] + self._offset, free[count:])

    def by_name(self, theta: Floats) -> dict[str, float]:
        with np.errstate(all="ignore"):
            return dict(zip(self.names.positions, self.values(theta).tolist(), strict=True))

    def in_gretl_terms(self, theta: Floats) -> tuple[Floats, Floats]:
        """psi and vech C, with their derivatives."""
        return self._psi_and_root(theta), _derivatives(self._psi_and_root, theta)

    def linearised(self, theta: Floats) -> ReportedParameters:
        likelihood, count = self._likelihood, len(self._linear)
        p, k, slopes = likelihood.p, likelihood.k, _derivatives(self._unit_free, theta)
        gretl, gretl_slopes = self.in_gretl_terms(theta)
        root = np.zeros((p, p))
        root[likelihood.triangle] = gretl[p:]
        # The ancillary parameters are functions of d and C alone.
        own = [*range(p), *range(likelihood.n_conditional, likelihood.size)]
        chain = np.linalg.solve(slopes[count:, own].T, gretl_slopes[:, own].T).T
        return ReportedParameters(
            values=self.values(theta),
            jacobian=np.vstack([self._linear @ slopes[:count], slopes[count:]]),
            orthonormal=(self._unit_free(theta)[:k], slopes[:k]),
            psi=(gretl[:p], gretl_slopes[:p]),
            root=root,
            chain=chain.astype(np.float64),
        )

    def check_scale(self, theta: Floats) -> None:
        if abs(self._centre @ self._likelihood.split(theta).a) > _LARGEST_EXPONENT:
            raise DataError(
                "The terms of het= are so far from zero that the coefficients, which are relative "
                "to the variance at zero, are beyond floating point. Subtract a typical value."
            )

    def started_at(self, start: Start, theta: Floats) -> Floats:
        """`theta` with the reported parameters in `start`. A bare term is the outcome's."""
        values = self.by_name(theta)
        for given, value in start_by_name(start, values).items():
            name = given if given in values else str(Name(given, given, self._problem.outcome))
            if name not in values:
                hint = suggestion(given, values)
                raise OptionError(f"start= names {given!r}, which is no coefficient.{hint}")
            values[name] = value
        try:
            with np.errstate(all="raise", under="ignore"):
                return self._inverse(np.array(list(values.values())))
        except (np.linalg.LinAlgError, FloatingPointError):
            raise OptionError(
                "start= is outside the parameter space: the ancillary parameters must give a "
                "positive definite covariance of the errors."
            ) from None

    def _inverse(self, reported: Floats) -> Floats:
        likelihood, count, p = self._likelihood, len(self._linear), self._likelihood.p
        edges = np.cumsum([len(block) for block in self._blocks])
        parts = np.split(reported[:count] - self._offset, edges[:-1])
        b, a, first_stages = map(np.linalg.solve, self._blocks, parts)
        leading, rest = reported[count : count + p], reported[count + p :]
        if self.is_hip:
            root = np.zeros((p, p))
            root[likelihood.triangle] = rest
            psi, root = leading, self._problem.spread @ root
        else:
            correlations = np.eye(p) / 2
            correlations[np.triu_indices(p, 1)] = rest[p:]
            scaled = self._unspread.T * np.sqrt(rest[:p]) ** 2
            root = np.linalg.cholesky(
                np.linalg.inv(scaled @ (correlations + correlations.T) @ scaled.T)
            )
            psi = root.T @ scaled @ leading
        growth = 1 / np.sqrt(1 - psi @ psi)
        g = growth * b * np.exp(-self._centre @ a)
        return likelihood.profiled(np.concatenate([growth * root @ psi, g, a, first_stages]))

    def _psi(self, theta: Floats) -> tuple[Floats, Any]:
        """With the standard deviation that the first-stage errors leave the outcome's."""
        at = self._likelihood.split(theta)
        direction = np.linalg.solve(at.root, at.d)
        remaining = 1 / np.sqrt(1 + direction @ direction)
        return direction * remaining, remaining

    def _psi_and_root(self, theta: Floats) -> Floats:
        root = self._unspread @ self._likelihood.split(theta).root
        return np.append(self._psi(theta)[0], root[self._likelihood.triangle])

    def _unit_free(self, theta: Floats) -> Floats:
        """The slopes before `_linear`, and the ancillary parameters. Complex numbers may pass."""
        at, (psi, remaining) = self._likelihood.split(theta), self._psi(theta)
        slopes = [at.g * remaining * np.exp(self._centre @ at.a), at.a, at.first_stages.ravel()]
        if self.is_hip:
            return np.concatenate([*slopes, self._psi_and_root(theta)])
        sizes = np.hypot.reduce(self._problem.spread, axis=0, initial=0.0)
        loadings = np.linalg.solve(at.root, self._problem.spread / sizes)
        deviations = np.sqrt(np.sum(loadings * loadings, axis=0))
        loadings = loadings / deviations
        among = (loadings.T @ loadings)[np.triu_indices(len(psi), 1)]
        return np.concatenate([*slopes, psi @ loadings, sizes * deviations, among])

    def _names(self) -> Names:
        problem, mean, variance = self._problem, self._problem.mean, self._problem.variance
        sample, endogenous = mean.sample, mean.names(problem.endogenous)
        names, omitted = (
            mean.coefficient_names(problem.outcome),
            mean.omitted_names(problem.outcome),
        )
        if variance:
            names += variance.coefficient_names(LNSIGMA)[1:]
            omitted += variance.omitted_names(LNSIGMA)
        for name in endogenous:
            names += [Name(sample.names[j], sample.terms[j], name) for j in mean.instrument_terms]
        pairs = [
            (endogenous[i], endogenous[j]) for i, j in zip(*self._likelihood.triangle, strict=True)
        ]
        ancillary = {"psi": endogenous, "C": [f"{i},{j}" for i, j in pairs]}
        if not self.is_hip:
            among = [f"{j},{i}" for i, j in pairs if i != j]
            ancillary = {"rho": endogenous, "sd": endogenous, "corr": among}
        names += [
            Name(f"{kind}[{x}]", kind, ANCILLARY) for kind in ancillary for x in ancillary[kind]
        ]
        return Names(names, omitted)


def _derivatives(function: Any, theta: Floats) -> Floats:
    """By complex steps, which lose nothing to cancellation (Squire and Trapp 1998)."""
    steps = 1j * _COMPLEX_STEP * np.eye(len(theta))
    return np.column_stack([function(theta + step).imag / _COMPLEX_STEP for step in steps])
