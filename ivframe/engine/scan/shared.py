"""Later scans of a sample that has been drawn, in terms of its centred columns."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ivframe.arrays import Floats
from ivframe.engine.scan.checksum import Checksum
from ivframe.engine.scan.plan import ScorePlan, gram_scores
from ivframe.engine.scan.runner import Scanner
from ivframe.engine.scan.spec import BY_ROW, Derivation, Grouping, Mixing, ScoreSpec
from ivframe.errors import DataError


@dataclass(frozen=True)
class OuterSum:
    matrix: Floats
    groups: int


@dataclass(frozen=True)
class Summer:
    """`weight_scale` makes the weights sum to the number of rows, unless they count rows."""

    template: ScoreSpec
    scanner: Scanner
    checksum: Checksum
    weight_scale: float
    weights_count_rows: bool

    def gram(self, combinations: Floats, purpose: str) -> Floats:
        """The weighted cross products of `combinations`, one to a row."""
        scores = gram_scores(self.template, combinations)
        return self.weight_scale * self.scanner.sums(scores, BY_ROW, self.checksum, purpose).outer

    def check_rows(self) -> None:
        """Scan only to see that the rows are the same."""
        self.gram(np.eye(1, len(self.template.columns)), "the same rows")

    def outer(
        self,
        plan: ScorePlan,
        expansion: Floats,
        grouping: Grouping,
        purpose: str,
        mixing: Mixing | None = None,
        derivation: Derivation | None = None,
    ) -> OuterSum:
        """The sum over groups of t t', where t is `expansion` times the group's total scores."""
        # Repeated rows add their squares; a row with an analytic weight is squared whole.
        root_weight = grouping.is_by_row and (self.weights_count_rows or grouping.as_counts)
        scores = replace(
            plan.scores(root_weight),
            mixing=mixing,
            derivation=derivation,
            by_stratum=grouping.by_stratum,
        )
        sums = self.scanner.sums(scores, grouping, self.checksum, purpose)
        if not np.isfinite(sums.outer).all():
            raise DataError("The products of the columns overflow. Rescale the largest columns.")
        if grouping.history is not None:
            expansion = block_diag(np.ones((1, 1)), *[expansion] * (grouping.history + 1))
        matrix = expansion @ sums.outer @ expansion.T
        # The plan scales the scores, and so scales their squares twice.
        return OuterSum(matrix / self.weight_scale if root_weight else matrix, sums.groups)
