"""The totals behind margins, as a pure function of some rows.

A cell is the weighted mean over the sample of g(x'b), or of its derivative g'(x'b) dx'b, with some
variables fixed. Its gradient in b is the mean of g' x, or of g'' (dx'b) x + g' dx. A
heteroskedastic probit's g takes two indices.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise, product
from typing import Any

import numpy as np

from ivframe.arrays import Floats, Integers
from ivframe.formula import Column, Number, Together, derivative
from ivframe.postestimation.predictions import Asked, Predictor
from ivframe.postestimation.specification import Specification

_LOWER, _UPPER = Column("lower"), Column("upper")


@dataclass(frozen=True)
class MarginCell:
    """The positions among the inputs of one mean's columns, their derivatives, and its bounds."""

    columns: list[int]
    slopes: list[int] | None
    bounds: list[int]


@dataclass(frozen=True)
class MarginRow:
    """One margin: a cell, less the `base` cell if it is a discrete change, at its `setting`."""

    term: str
    setting: dict[str, Any]
    cell: MarginCell
    base: MarginCell | None = None


@dataclass(frozen=True)
class Response:
    """The function g of the `indices`, each of which has a row of `slopes`.

    The first of `derivatives` gives g and its slopes, and the second those and their slopes. The
    columns are the regressors and then the aliases, and `owners` has the index of each.
    """

    indices: list[Column]
    slopes: Floats
    owners: Integers
    derivatives: list[Together]

    def by_owner(self, columns: Floats, factors: Floats) -> Floats:
        """Each column's total against the factor of its own index."""
        return np.take_along_axis(columns @ factors.T, self.owners[:, None], axis=1).ravel()


def response_of(
    predictor: Predictor, equations: Sequence[Specification], wanted: Asked, sigma: float
) -> Response:
    numbered = list(enumerate(equations))
    owners = np.array(
        [n for n, each in numbered for _ in each.regressors]
        + [n for n, each in numbered for _ in each.aliases]
    )
    values = predictor.coefficients.values[equations[0].first : equations[-1].part.stop]
    is_own = owners == np.arange(len(equations))[:, None]
    slopes = np.pad(values, (0, len(owners) - len(values))) * is_own
    indices = [Column(f"index {number}") for number, _ in numbered]
    bounded = replace(wanted, lower=wanted.lower and _LOWER, upper=wanted.upper and _UPPER)
    derivatives = [[predictor.response(bounded, indices, sigma)]]
    for _ in range(2):
        pairs = product(derivatives[-1], indices)
        derivatives.append([derivative(*pair) or Number(0.0) for pair in pairs])
    together = [Together([*lower, *higher]) for lower, higher in pairwise(derivatives)]
    return Response(indices, slopes, owners, together)


@dataclass(frozen=True)
class MarginTotals:
    """A function of the data that gives each margin's weighted total, and that of its gradient.

    Of the `count` inputs, it is given the values of those that are not among the `constants`.
    """

    response: Response
    rows: list[MarginRow]
    count: int
    constants: Mapping[int, float]

    @cached_property
    def _lookup(self) -> tuple[Integers, Floats]:
        """Each input's row among those that vary, or -1, and its value if it is constant."""
        varies = np.array([i not in self.constants for i in range(self.count)])
        constants = np.array([self.constants.get(i, 0.0) for i in range(self.count)])
        return np.where(varies, np.cumsum(varies) - 1, -1), constants

    def __call__(self, varying: Floats, weights: Floats) -> Floats:
        response, (places, constants) = self.response, self._lookup

        # Only for one cell at a time, since each value of at= has constants of its own.
        def values(positions: Sequence[int]) -> Floats:
            own = places[list(positions)]
            found = np.empty((len(own), len(weights)))
            found[own < 0] = constants[list(positions)][own < 0, None]
            found[own >= 0] = varying[own[own >= 0]]
            return found

        # The derivatives in several variables, at one setting, share all that is costly.
        @lru_cache(maxsize=1)
        def responses(positions: tuple[int, ...], order: int) -> list[Floats]:
            columns, bounds = np.split(values(positions), [-2])
            names = (each.name for each in (*response.indices, _LOWER, _UPPER))
            known = dict(zip(names, [*response.slopes @ columns, *bounds], strict=True))
            found = np.array([weights * each for each in response.derivatives[order](known)])
            return [columns, *np.split(found, [len(response.indices) ** order])]

        def of(cell: MarginCell) -> Floats:
            columns, level, slope = responses((*cell.columns, *cell.bounds), bool(cell.slopes))
            if cell.slopes is None:
                return np.append(level.sum(), response.by_owner(columns, slope))
            changes = values(cell.slopes)
            change = response.slopes @ changes
            bending = (slope.reshape(len(change), *change.shape) * change).sum(axis=1)
            gradient = response.by_owner(columns, bending) + response.by_owner(changes, level)
            return np.append(np.vdot(level, change), gradient)

        with np.errstate(all="ignore"):
            return np.array(
                [of(row.cell) - (of(row.base) if row.base else 0.0) for row in self.rows]
            )
