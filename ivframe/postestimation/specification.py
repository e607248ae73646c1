"""All that is needed to apply one fitted equation to other rows."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ivframe.estimators.problem import Problem
from ivframe.formula import Coding, Expression, Level, Regressor, at_level, joined


@dataclass(frozen=True)
class Alias:
    """An omitted regressor, and the `weights` on the others that gave it in the sample."""

    regressor: Regressor
    weights: list[float]


@dataclass(frozen=True)
class Specification:
    """`regressors` go with the fit's coefficients from the position `first` on.

    `variables` has the model's terms by label, `first_stages` each endogenous regressor's slopes
    on the `instruments`, and `used` is 1 in the sample's rows. `unit` is that of a long table.
    """

    name: str
    dependent: Expression
    first: int
    regressors: list[Regressor]
    aliases: list[Alias]
    factors: list[Coding]
    variables: dict[str, Expression]
    instruments: list[Regressor]
    first_stages: dict[str, list[float]]
    used: Expression
    unit: Level | None
    rmse: float

    @property
    def part(self) -> slice:
        return slice(self.first, self.first + len(self.regressors))

    @property
    def own_factors(self) -> list[Coding]:
        return [factor for factor in self.factors if factor.expression in self.variables.values()]


def specify(problem: Problem, first: int, rmse: float) -> Specification:
    sample, roles = problem.sample, problem.sample.roles
    coordinates, sizes, count = sample.basis.coordinates, sample.basis.sizes, problem.n_instruments
    model = sample.request.models[0 if sample.request.is_long else sample.number]
    # In a first stage, the instruments are the regressors.
    terms = (*model.exogenous, *(model.instruments if sample.is_first_stage else model.endogenous))
    variables = {v.label: v.expression for term in terms for v in term.variables}
    dependent = sample.regressors[roles.dependent]

    def alias(column: int) -> Alias:
        weights = solve_triangular(problem.triangle, problem.regressors.T @ coordinates[:, column])
        weights[np.abs(weights) * sizes[problem.terms] <= 1e-9 * sizes[column]] = 0
        return Alias(sample.regressors[column], weights.tolist())

    # A system's instruments may be other units' columns, which a row of a long table lacks.
    endogenous = [] if sample.request.equations else problem.terms[problem.n_exogenous :]
    instruments = coordinates[:count, problem.instrument_terms]
    return Specification(
        name=sample.equation,
        dependent=joined("*", [*dependent.values, *(at_level(*x) for x in dependent.levels)]),
        first=first,
        regressors=[sample.regressors[column] for column in problem.terms],
        aliases=[alias(j) for j in (*roles.exogenous, *roles.endogenous) if j not in problem.terms],
        factors=sample.factors,
        variables=variables,
        instruments=[sample.regressors[j] for j in problem.instrument_terms if endogenous],
        first_stages={
            sample.names[j]: solve_triangular(instruments, coordinates[:count, j]).tolist()
            for j in endogenous
        },
        used=sample.used,
        unit=sample.unit,
        rmse=rmse,
    )
