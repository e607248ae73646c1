"""All that is needed to apply one fitted equation to other rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from ivframe.errors import NotApplicableError
from ivframe.estimators.likelihood.probit import LNSIGMA
from ivframe.estimators.likelihood.probit.problem import ProbitProblem
from ivframe.estimators.linear.problem import Problem, first_stage_problem
from ivframe.formula import Coding, Expression, Level, Regressor, at_level, joined
from ivframe.journal import Journal


@dataclass(frozen=True)
class Alias:
    """An omitted regressor, and the `weights` on the others that gave it in the sample."""

    regressor: Regressor
    weights: list[float]


@dataclass(frozen=True)
class Specification:
    """One fitted equation, in terms of the user's columns.

    `regressors` go with the fit's coefficients from the position `first` on. `variables` has the
    model's terms by label, `first_stages` each endogenous regressor's slopes on the `instruments`,
    and `used` is 1 in the sample's rows. `unit` is that of a long table.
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
    has_effects: bool = False

    @property
    def part(self) -> slice:
        return slice(self.first, self.first + len(self.regressors))

    def require_no_effects(self, subject: str, way_out: str = "") -> None:
        if self.has_effects:
            raise NotApplicableError(
                f"{subject} needs the sampling errors of the absorbed effects, which are not "
                f"estimated. {way_out}Enter the effects as factors, C(...), to have them."
            )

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
        has_effects=sample.absorbed is not None,
    )


def specify_probit(problem: ProbitProblem) -> list[Specification]:
    """The outcome equation, the variance equation if there is one, and the first stages."""
    mean = problem.mean
    equations = [replace(specify(mean, 0, 1.0), instruments=[], first_stages={})]
    if problem.variance and problem.likelihood.q:
        whole = specify(problem.variance, equations[0].part.stop, 1.0)
        aliases = [Alias(alias.regressor, alias.weights[1:]) for alias in whole.aliases]
        equations.append(
            replace(whole, name=LNSIGMA, regressors=whole.regressors[1:], aliases=aliases)
        )
    for column in problem.endogenous:
        stage = specify(first_stage_problem(mean, column, Journal()), equations[-1].part.stop, 1.0)
        equations.append(replace(stage, name=mean.sample.names[column]))
    return equations


def side_by_side(equations: Sequence[Specification]) -> Specification:
    """Adjacent equations as one, with all their regressors."""
    first, stop = equations[0].first, equations[-1].part.stop
    aliases = [
        Alias(a.regressor, [0.0] * (e.first - first) + a.weights + [0.0] * (stop - e.part.stop))
        for e in equations
        for a in e.aliases
    ]
    return replace(
        equations[0],
        regressors=[regressor for each in equations for regressor in each.regressors],
        aliases=aliases,
        factors=[*{f.expression: f for e in equations[::-1] for f in e.own_factors}.values()],
        variables={label: x for each in equations for label, x in each.variables.items()},
    )
