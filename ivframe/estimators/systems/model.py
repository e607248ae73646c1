"""A system of linear models, each in its own orthonormal coordinates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from ivframe.arrays import Booleans, Floats, Integers
from ivframe.estimators.guards import Guard
from ivframe.estimators.linear.model import LinearModel


class CrossProducts(NamedTuple):
    """Sums of a system's vectors over each pattern: the rows that have the same equations.

    A pattern has `counts` observations, whose total weight is in `weights`. The vectors' weighted
    sums are `sums`, and their weighted cross products are `left.mT @ right`.
    """

    observed: Booleans
    counts: Floats
    weights: Floats
    sums: Floats
    left: Floats
    right: Floats

    def combined(self, coordinates: Floats) -> "CrossProducts":
        """Those of other vectors, given as columns of coordinates in these."""

        def of(factor: Floats) -> Floats:
            return (end_to_end(factor) @ coordinates).reshape(*factor.shape[:-1], -1)

        left = of(self.left)
        right = left if self.right is self.left else of(self.right)
        return self._replace(sums=self.sums @ coordinates, left=left, right=right)


def end_to_end(factor: Floats) -> Floats:
    """The patterns' factors one below another, so that a product adds up over the patterns."""
    return factor.reshape(*factor.shape[:-3], -1, factor.shape[-1])


def vectors_of(equations: Sequence[LinearModel], is_instrumented: bool) -> list[tuple[int, Floats]]:
    """Each equation's regressors and outcome, and last any instruments, with whose basis it is."""
    vectors = [np.concatenate([e.regressors, e.outcome[..., None]], axis=-1) for e in equations]
    instruments = np.eye(equations[0].outcome.shape[-1], equations[0].n_instruments)
    return [*enumerate(vectors), *([(0, instruments)] if is_instrumented else [])]


@dataclass(frozen=True)
class SystemModel(ABC):
    """Several equations whose errors are correlated, or a batch of them along a leading axis.

    Its vectors are those of `vectors_of`, side by side. Its `shift` is its equations' shifts end
    to end, and its Sigma is that of their outcomes, which have length 1.
    """

    equations: Sequence[LinearModel]
    labels: list[str]
    nobs: Any
    is_instrumented: bool

    @abstractmethod
    def total(
        self, term: Callable[..., Sequence[Floats]], *parameters: Floats, purpose: str
    ) -> list[Floats]:
        """The sum over the rows of each array that `term` makes of `CrossProducts`.

        `term` also gets the `parameters`, which in a batch have a row for each model.
        """

    @property
    def guard(self) -> Guard:
        return self.equations[0].guard

    @property
    def sizes(self) -> list[int]:
        return [equation.n_params for equation in self.equations]

    @cached_property
    def parts(self) -> list[slice]:
        """Each equation's place among the coefficients."""
        return [slice(*ends) for ends in pairwise(accumulate(self.sizes, initial=0))]

    @cached_property
    def owners(self) -> Integers:
        """The equation of each coefficient."""
        return np.repeat(np.arange(len(self.equations)), self.sizes)

    @cached_property
    def regressors(self) -> Integers:
        """The positions of the regressors among the vectors."""
        return np.arange(len(self.owners)) + self.owners

    @cached_property
    def outcomes(self) -> Integers:
        return np.array([part.stop + number for number, part in enumerate(self.parts)])

    @property
    def instruments(self) -> slice:
        first = int(self.outcomes[-1]) + 1
        return slice(first, first + self.equations[0].n_instruments * self.is_instrumented)

    @property
    def scales(self) -> Floats:
        return np.array([equation.scale for equation in self.equations]).T

    def residuals(self, shift: Floats) -> Floats:
        """Each equation's residual, as a column of coordinates in the vectors."""
        residuals = np.zeros((*shift.shape[:-1], self.instruments.stop, len(self.equations)))
        residuals[..., self.outcomes, np.arange(len(self.equations))] = 1.0
        residuals[..., self.regressors, self.owners] = -shift
        return residuals

    @cached_property
    def zv(self) -> Floats:
        """Z'V, for all the vectors V. Z'Z is the identity, so V'Pz V is `zv.mT @ zv`."""

        def term(patterns: CrossProducts) -> list[Floats]:
            return [
                end_to_end(patterns.left[..., self.instruments]).mT @ end_to_end(patterns.right)
            ]

        return self.total(term, purpose="cross products with the instruments")[0]

    @property
    def fitted(self) -> Floats:
        """The regressors, or with instruments their fitted values, as columns of coordinates."""
        identity = np.eye(self.instruments.stop)
        if self.is_instrumented:
            return identity[:, self.instruments] @ self.zv[..., self.regressors]
        return identity[:, self.regressors]
