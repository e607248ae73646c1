"""What becomes of a model that a formula cannot serve.

Each formula takes one model, or a batch of them along a leading axis. A fit of one model raises
or warns. A batch sets that model aside to be fitted on its own, and goes on with the rest.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from ivframe.arrays import Floats

# The least eigenvalue, on a unit diagonal, of a matrix that a batch inverts.
_WELL_CONDITIONED = 1e-5


class Guard:
    """The guard of one model, which leaves it to the caller to raise or warn."""

    def trips(self, is_wrong: Any) -> bool:
        """Whether the caller must deal with what `is_wrong`."""
        return bool(is_wrong)

    def cholesky(self, matrix: Floats, typical: Floats | None = None) -> Floats | None:
        """The lower factor, or None unless it is positive definite."""
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(matrix).astype(np.float64, copy=False)
        return None


class BatchGuard(Guard):
    """The guard of a batch, which never trips but remembers the models that are still `regular`."""

    def __init__(self, count: int) -> None:
        self.regular = np.ones(count, bool)

    def trips(self, is_wrong: Any) -> bool:
        self.regular &= np.logical_not(is_wrong)
        return False

    def cholesky(self, matrix: Floats, typical: Floats | None = None) -> Floats:
        return np.linalg.cholesky(self.invertible(matrix, typical)).astype(np.float64, copy=False)

    def invertible(self, matrices: Floats, typical: Floats | None = None) -> Floats:
        """With the identity in place of any that is ill-conditioned, or whose model is set aside.

        `typical` is the size to expect of each diagonal entry, if not its own.
        """
        units = np.sqrt(np.linalg.diagonal(matrices) if typical is None else typical)
        scaled = matrices / (units[..., :, None] * units[..., None, :])
        self.regular &= np.isfinite(scaled).all(axis=(1, 2))
        identity = np.eye(matrices.shape[1])
        scaled[~self.regular] = identity
        # One factorisation clears them all, in a fraction of the time that eigenvalues take.
        if super().cholesky(scaled - _WELL_CONDITIONED * identity) is None:
            self.regular &= np.linalg.eigvalsh(scaled)[:, 0] > _WELL_CONDITIONED
        return np.where(self.regular[:, None, None], matrices, identity)
