"""Definiteness, roots and triangular inverses."""

import numpy as np
from scipy.linalg import solve_triangular

from ivframe.arrays import Floats

# An eigenvalue below this share of the largest is zero but for rounding.
_ZERO_EIGENVALUE = 1e-11


def least_eigenvalue_sign(matrix: Floats, typical: float = 0.0) -> int:
    """1 if positive definite, 0 if singular, -1 if indefinite.

    `typical` is the size to expect of an eigenvalue, in case all of them are rounding.
    """
    if not matrix.size:
        return 1
    eigenvalues = np.linalg.eigvalsh(matrix)
    zero = _ZERO_EIGENVALUE * max(eigenvalues[-1], typical)
    return 1 if eigenvalues[0] > zero else -1 if eigenvalues[0] < -zero else 0


def nearest_semidefinite(matrix: Floats) -> Floats:
    root = semidefinite_root(matrix)
    return root @ root.T


def semidefinite_root(matrix: Floats) -> Floats:
    """R, where R R' is the nearest semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    root: Floats = vectors * np.sqrt(np.maximum(values, 0))
    return root


def upper_inverse(triangle: Floats) -> Floats:
    return solve_triangular(triangle, np.eye(len(triangle)))
