"""Gathers the operands and pairs of one scan, so that nothing is computed twice in a row."""

from dataclasses import replace

import numpy as np

from ivframe.arrays import Floats
from ivframe.engine.scan.spec import Derivation, Mixing, ScoreSpec


class ScorePlan:
    """The scores of one request, as they are gathered. `template` has the columns and the probe."""

    def __init__(self, template: ScoreSpec) -> None:
        self.pairs: list[tuple[int, int]] = []
        self.mixing: Mixing | None = None
        self.derivation: Derivation | None = None
        self._template = template
        self._width = len(template.columns)
        self._combinations: dict[bytes, int] = {}
        self.constant = np.eye(1, self._width).ravel()

    def operand(self, combination: Floats) -> int:
        """The number of the operand that holds this combination of the centred columns."""
        (used,) = np.nonzero(combination)
        if len(used) == 1 and combination[used[0]] == 1:
            return int(used[0])
        key = (combination + 0.0).tobytes()  # adding zero clears the sign of -0.0
        return self._combinations.setdefault(key, self.n_operands)

    def product(self, left: Floats, right: Floats, scale: float, is_plain: bool) -> Floats:
        """Add scores for each row of `left` times each of `right`, times `scale`.

        Returns the matrix that turns those scores into the products. Where `left` `is_plain`,
        its columns are well-conditioned: they are multiplied as they are and combined afterwards.
        """
        if is_plain and len(right) == 1:
            used = np.flatnonzero(left.any(axis=0))
            factor = self.operand(right[0] * scale)
            self.pairs += [(column, factor) for column in used.tolist()]
            return left[:, used]
        root = np.sqrt(scale)
        lefts, rights = ([self.operand(row * root) for row in side] for side in (left, right))
        # Controls are on both sides, and a b is b a: each distinct pair is summed once.
        positions: dict[frozenset[int], int] = {}
        for j in rights:
            for i in lefts:
                if frozenset((i, j)) not in positions:
                    positions[frozenset((i, j))] = len(positions)
                    self.pairs.append((i, j))
        return np.eye(len(positions))[[positions[frozenset((i, j))] for i in lefts for j in rights]]

    def each_times(self, lefts: Floats, right: Floats) -> None:
        """Add a score for each row of `lefts` times `right`."""
        factor = self.operand(right)
        self.pairs += [(self.operand(left), factor) for left in lefts]

    @property
    def n_operands(self) -> int:
        return self._width + len(self._combinations)

    def scores(self, root_weight: bool) -> ScoreSpec:
        rows = np.frombuffer(b"".join(self._combinations)).reshape(-1, self._width)
        return replace(
            self._template,
            combinations=rows,
            pairs=self.pairs,
            root_weight=root_weight,
            mixing=self.mixing,
            derivation=self.derivation,
        )


def gram_scores(template: ScoreSpec, combinations: Floats) -> ScoreSpec:
    """Scores whose outer product is the weighted Gram matrix of `combinations`, one to a row."""
    plan = ScorePlan(template)
    plan.pairs += [(plan.operand(combination), 0) for combination in combinations]
    return plan.scores(root_weight=True)
