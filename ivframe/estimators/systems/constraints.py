"""Linear constraints on a system's coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ivframe.arrays import Floats
from ivframe.estimators.restrictions import RowSpace, linearised, orthonormalised
from ivframe.estimators.systems.gls import GlsEstimate
from ivframe.estimators.systems.problem import SystemProblem
from ivframe.formula import Names, parse_hypotheses
from ivframe.journal import Journal


@dataclass(frozen=True)
class LinearConstraints:
    """Independent constraints, as `rows` of slopes with a constant last.

    `fixed` has the value of each coefficient that they settle, by its position.
    """

    texts: list[str]
    rows: Floats
    fixed: dict[int, float]

    def imposed(self, problem: SystemProblem, found: GlsEstimate) -> GlsEstimate:
        """With the information whitened, they are imposed by orthogonal projection."""
        if not len(self.rows):
            return found
        root, slopes, constants = found.root, self.rows[:, :-1], self.rows[:, -1]
        at_ols = slopes @ problem.coefficients(np.zeros(len(root))) + constants
        bound, free, values = orthonormalised(slopes @ problem.to_units @ root, -at_ols)
        whitened = bound @ values + free @ (free.T @ (root.T @ found.target))
        return replace(found, shift=root @ whitened, root=root @ free)


def read_constraints(texts: Sequence[str], names: Names, journal: Journal) -> LinearConstraints:
    constraints = parse_hypotheses(texts, names)
    count = len(names.all)
    rows = linearised(constraints, names, np.zeros(count))
    space, kept = RowSpace(rows[:0]), []
    for position, (constraint, row) in enumerate(zip(constraints, rows, strict=True)):
        if not constraint.is_linear or not np.isfinite(row).all():
            raise constraint.place.error(
                "A constraint must be linear in the coefficients. Write a / b = 2 as a = 2 * b."
            )
        if abs(row[-1]) * 1e-150 > np.abs(row[:-1]).max() > 0:
            raise constraint.place.error("This constraint needs a coefficient too large to square.")
        rest = space.add(row)
        if rest[:-1].any():
            kept.append(position)
        elif rest[-1]:
            raise constraint.place.error(
                "This constraint contradicts itself or the ones before it. Remove one."
            )
        else:
            journal.note(f"The constraint {constraint.text} follows from the others.")
    involved = np.flatnonzero(rows[:, :-1].any(axis=0)).tolist()
    remainders = {j: space.remainder(np.eye(1, count + 1, j).ravel()) for j in involved}
    fixed = {j: float(rest[-1]) for j, rest in remainders.items() if not rest[:-1].any()}
    return LinearConstraints([constraints[i].text for i in kept], rows[kept], fixed)
