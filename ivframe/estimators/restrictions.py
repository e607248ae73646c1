"""Hypotheses as rows of numbers, and which of them add something to the others."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from ivframe.arrays import Floats
from ivframe.formula import Hypothesis, Names, evaluate

# An entry is zero when this small a share is left of the numbers that cancelled to give it.
_CANCELLED = 1e-10


def linearised(hypotheses: Sequence[Hypothesis], names: Names, values: Floats) -> Floats:
    """A row for each hypothesis: its gradient at `values`, and last its value there."""
    point = dict(zip(names.positions, values.tolist(), strict=True))
    rows = np.zeros((len(hypotheses), len(values) + 1))
    for row, hypothesis in zip(rows, hypotheses, strict=True):
        for name, slope in hypothesis.slopes.items():
            row[names.positions[name]] = evaluate(slope, point)
        row[-1] = evaluate(hypothesis.expression, point)
    return rows


def orthonormalised(gradients: Floats, values: Floats) -> tuple[Floats, Floats, Floats]:
    """Rewrites independent equations G x = v as Q'x = z. Returns Q, its complement and z."""
    count = len(gradients)
    lengths = np.hypot.reduce(gradients, axis=1, initial=0.0)
    rotation, triangle = np.linalg.qr((gradients / lengths[:, None]).T, mode="complete")
    rotated = solve_triangular(triangle[:count], values / lengths, trans="T")
    return rotation[:, :count], rotation[:, count:], rotated


class RowSpace:
    """Linear restrictions in echelon form, each a row of slopes with its constant last.

    Cancellation is judged entry by entry, so the units of the coefficients do not matter.
    """

    def __init__(self, rows: Floats) -> None:
        self._rows: list[tuple[int, Floats]] = []
        for row in rows:
            self.add(row)

    def remainder(self, row: Floats) -> Floats:
        """What the restrictions leave of `row`. Without slopes, they fix it at the constant."""
        sizes = np.abs(row)
        for pivot, known in self._rows:
            if row[pivot]:
                step = row[pivot] * known
                row, sizes = row - step, sizes + np.abs(step)
                row[np.abs(row) <= _CANCELLED * sizes] = 0.0
        return row

    def add(self, row: Floats) -> Floats:
        """Take `row` in if it has slopes of its own, and return its remainder."""
        rest = self.remainder(row)
        if rest[:-1].any():
            pivot = int(np.abs(rest[:-1]).argmax())
            self._rows.append((pivot, rest / rest[pivot]))
        return rest
