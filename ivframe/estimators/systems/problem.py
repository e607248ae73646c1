"""The system of one sample, with each equation known to be identified."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ivframe.arrays import Floats
from ivframe.engine import Patterns, Product, Sample, Stack, SystemSample
from ivframe.errors import DataError, IdentificationError, TooFewRowsError, counted
from ivframe.estimators.linear.problem import Problem, pose
from ivframe.estimators.systems.model import CrossProducts, SystemModel, vectors_of
from ivframe.formula import Names
from ivframe.journal import Journal


@dataclass(frozen=True)
class SystemProblem(SystemModel):
    """One system with its sample, and a `stack` of its vectors."""

    equations: list[Problem]
    nobs: int
    sample: SystemSample
    stack: Stack

    def total(
        self, term: Callable[..., Sequence[Floats]], *parameters: Floats, purpose: str
    ) -> list[Floats]:
        def of_roots(patterns: Patterns) -> Sequence[Floats]:
            roots, ones = patterns.roots, patterns.ones
            weights, sums = np.vecdot(ones, ones), np.einsum("pr,prv->pv", ones, roots)
            products = CrossProducts(
                patterns.observed, patterns.counts, weights, sums, roots, roots
            )
            return term(products, *parameters)

        return self.stack.total(of_roots, purpose)

    @cached_property
    def names(self) -> Names:
        labelled = list(zip(self.equations, self.labels, strict=True))
        return Names(
            [name for equation, label in labelled for name in equation.coefficient_names(label)],
            [name for equation, label in labelled for name in equation.omitted_names(label)],
        )

    @cached_property
    def to_units(self) -> Floats:
        """What a shift adds to the coefficients."""
        return block_diag(*(e.in_units(np.eye(e.n_params)) for e in self.equations))

    def coefficients(self, shift: Floats) -> Floats:
        each = zip(self.equations, self.parts, strict=True)
        return np.concatenate([equation.estimates(shift[part]) for equation, part in each])

    def scores(self, residuals: Floats) -> list[Product]:
        """Each equation's regressors, or their fitted values, times its column of `residuals`."""
        left = self.fitted
        return [Product(left[:, part], residuals[:, [i]]) for i, part in enumerate(self.parts)]


def pose_system(sample: SystemSample, journal: Journal) -> SystemProblem:
    regressors = {each.names[j] for each in sample.equations for j in each.roles.exogenous}
    equations = [_pose_equation(each, regressors, journal) for each in sample.equations]
    labels, is_instrumented = (
        [e.equation for e in sample.equations],
        sample.request.pools_instruments,
    )
    stack = sample.stack(vectors_of(equations, is_instrumented))
    return SystemProblem(equations, labels, sample.nobs, is_instrumented, sample, stack)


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
