"""A system of linear models, each in its own orthonormal coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ivframe.arrays import Floats, Integers
from ivframe.engine import Patterns, Product, Sample, Stack, SystemSample
from ivframe.errors import DataError, IdentificationError, TooFewRowsError, counted
from ivframe.estimators.linear.problem import Problem, pose
from ivframe.formula import Names
from ivframe.journal import Journal


@dataclass(frozen=True)
class SystemProblem:
    """`stack` has each equation's regressors and then its outcome, and last any instruments.

    A system's `shift` is its equations' shifts end to end, and its Sigma is that of their
    outcomes, which have length 1.
    """

    sample: SystemSample
    equations: list[Problem]
    stack: Stack

    @property
    def labels(self) -> list[str]:
        return [equation.sample.equation for equation in self.equations]

    @property
    def is_instrumented(self) -> bool:
        return self.sample.request.pools_instruments

    @cached_property
    def names(self) -> Names:
        labelled = list(zip(self.equations, self.labels, strict=True))
        return Names(
            [name for equation, label in labelled for name in equation.coefficient_names(label)],
            [name for equation, label in labelled for name in equation.omitted_names(label)],
        )

    @cached_property
    def parts(self) -> list[slice]:
        """Each equation's place among the coefficients."""
        edges = accumulate((len(equation.terms) for equation in self.equations), initial=0)
        return [slice(*ends) for ends in pairwise(edges)]

    @cached_property
    def owners(self) -> Integers:
        """The equation of each coefficient."""
        return np.repeat(np.arange(len(self.equations)), [len(e.terms) for e in self.equations])

    @cached_property
    def regressors(self) -> Integers:
        """The positions of the regressors in the stack."""
        return np.arange(len(self.owners)) + self.owners

    @cached_property
    def outcomes(self) -> Integers:
        return np.array([part.stop + number for number, part in enumerate(self.parts)])

    @property
    def instruments(self) -> slice:
        return slice(int(self.outcomes[-1]) + 1, None)

    @property
    def scales(self) -> Floats:
        return np.array([equation.scale for equation in self.equations])

    @cached_property
    def to_units(self) -> Floats:
        """What a shift adds to the coefficients."""
        return block_diag(
            *(solve_triangular(e.triangle, e.scale * np.eye(len(e.terms))) for e in self.equations)
        )

    def coefficients(self, shift: Floats) -> Floats:
        each = zip(self.equations, self.parts, strict=True)
        return np.array([b for e, part in each for b in e.coefficients(shift[part]).values()])

    def residuals(self, shift: Floats) -> Floats:
        """Each equation's residual, as a column of coordinates in the stack."""
        residuals = np.zeros((len(self.stack.combinations), len(self.equations)))
        residuals[self.outcomes, np.arange(len(self.equations))] = 1.0
        residuals[self.regressors, self.owners] = -shift
        return residuals

    @cached_property
    def projected(self) -> Patterns:
        """With instruments: the one pattern there is, as they explain it. Its roots are Z'V."""
        held = self.stack.held
        assert held is not None
        return replace(held, roots=held.roots[..., self.instruments].mT @ held.roots)

    def scores(self, residuals: Floats) -> list[Product]:
        """Each equation's regressors, or their fitted values, times its column of `residuals`."""
        left = np.eye(len(residuals))[:, self.regressors]
        if self.is_instrumented:
            fitted = self.projected.roots[0][:, self.regressors]
            left = np.eye(len(residuals))[:, self.instruments] @ fitted
        return [Product(left[:, part], residuals[:, [i]]) for i, part in enumerate(self.parts)]


def pose_system(sample: SystemSample, journal: Journal) -> SystemProblem:
    regressors = {each.names[j] for each in sample.equations for j in each.roles.exogenous}
    equations = [_pose_equation(each, regressors, journal) for each in sample.equations]
    vectors = [(i, np.column_stack([e.regressors, e.outcome])) for i, e in enumerate(equations)]
    if sample.request.pools_instruments:
        vectors.append((0, np.eye(len(equations[0].outcome), equations[0].n_instruments)))
    return SystemProblem(sample, equations, sample.stack(vectors))


def _pose_equation(sample: Sample, regressors: set[str], journal: Journal) -> Problem:
    lead, remarks = f"In the equation {sample.equation!r}: ", Journal()
    roles = sample.roles
    instruments = [sample.names[j] for j in sample.basis.pivots if j < roles.instruments.stop]
    if sample.nobs <= len(instruments):
        raise TooFewRowsError(
            f"The equation {sample.equation!r} has too few rows: "
            f"{counted(sample.nobs, 'observation')} for "
            f"{len(roles.exogenous) + len(roles.instruments)} "
            f"{'instruments' if roles.instruments else 'regressors'}, with "
            f"{counted(sample.n_dropped, 'row')} dropped. Leave it out, or use fewer terms."
        )
    try:
        problem = pose(sample, remarks, borrowed={*regressors, *instruments})
    except IdentificationError as error:
        raise IdentificationError(lead + str(error)) from None
    if problem.is_perfect:
        raise DataError(
            f"The equation {sample.equation!r} fits perfectly, so it has no error to weight by. "
            "If it is an identity, leave it out."
        )
    journal.adopt(remarks, lead)
    return problem
