"""Tells whether a later scan saw the same rows as the first."""

import numpy as np

from ivframe.arrays import EPSILON, Floats, Integers
from ivframe.engine.scan.results import Sums, source_changed

# The roundings by which a source's own sums may differ between scans, as a lazy group_by's do, and
# the most that those may come to in a column of the probe.
_ROUNDINGS, _MOST_DRIFT = 16, 1e-6


def rounding_bound(rows: int | Integers) -> Floats:
    """How far sums of the same rows in two orders can differ, as a share of the terms' sizes."""
    return np.asarray((1_000 + rows) * EPSILON, dtype=np.float64)


class Checksum:
    """Foretells from the first Gram matrix what a probe's sum of squares must be in later scans.

    The probe mixes every column and the keys' hash, so a changed value or pairing changes it.
    `raw` is the matrix as it was summed, before any absorbed effects were taken out of it.
    `rounding` is the length of one rounding of each of its columns, and `weight_precision` the
    relative size of one rounding of a weight.
    """

    def __init__(
        self,
        gram: Floats,
        raw: Floats,
        scales: Floats,
        rows: int,
        rounding: Floats,
        weight_precision: float,
    ) -> None:
        drift = _ROUNDINGS * rounding
        # A column with few digits counts for less, so that it hides no change in the others.
        norms = np.maximum(np.sqrt(np.diag(raw)), drift / _MOST_DRIFT)
        # Unrelated irrational weights, so that columns which sum to zero do not cancel.
        mix = (1.5 + np.sin(np.arange(1.0, len(gram) + 1) ** 2)) / np.where(norms > 0, norms, 1.0)
        self.probe = mix * scales
        self._rows = rows
        self._expected = mix @ gram @ mix
        length = np.sqrt(abs(self._expected))
        moved = mix @ drift + _ROUNDINGS * weight_precision * length
        summing = rounding_bound(rows) * (mix @ np.abs(raw) @ mix)
        self._tolerance = summing + moved * (2 * length + moved)

    def verify(self, sums: Sums) -> None:
        if sums.rows != self._rows or not abs(sums.checksum - self._expected) <= self._tolerance:
            raise source_changed()
