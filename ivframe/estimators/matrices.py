"""Definiteness, roots and triangular inverses, of one matrix or a batch along a leading axis."""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from ivframe.arrays import Floats

# An eigenvalue below this share of the largest is zero but for rounding.
_ZERO_EIGENVALUE = 1e-11


def float_if_scalar(values: Any) -> Any:
    """One model's number as Python's own, and a batch's numbers as they are."""
    return values if values.ndim else values.item()


def times(factors: Any, arrays: Floats) -> Floats:
    """Each model's vector or matrix times its own factor."""
    if np.ndim(factors):
        factors = np.expand_dims(factors, tuple(range(1, arrays.ndim)))
    product: Floats = factors * arrays
    return product


def least_eigenvalue_sign(matrix: Floats, typical: Any = 0.0) -> Any:
    """1 if positive definite, 0 if singular, -1 if indefinite.

    `typical` is the size to expect of an eigenvalue, in case all of them are rounding.
    """
    if not matrix.size:
        return 1
    eigenvalues = np.linalg.eigvalsh(matrix)
    least, zero = eigenvalues[..., 0], _ZERO_EIGENVALUE * np.maximum(eigenvalues[..., -1], typical)
    return float_if_scalar(np.where(np.abs(least) > zero, np.sign(least), 0.0))


def nearest_semidefinite(matrix: Floats) -> Floats:
    root = semidefinite_root(matrix)
    return root @ root.T


def semidefinite_root(matrix: Floats) -> Floats:
    """R, where R R' is the nearest semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    root: Floats = vectors * np.sqrt(np.maximum(values, 0))
    return root


def inverse_of(matrix: Floats) -> Floats:
    return np.linalg.inv(matrix).astype(np.float64, copy=False)


def solve_upper(triangle: Floats, right: Floats) -> Floats:
    """Back substitution, which scipy would do for a batch one matrix at a time."""
    if triangle.ndim == 2:
        return solve_triangular(triangle, right, check_finite=False)
    # With the models on the last axis, each step is a few operations on long vectors.
    upper = np.moveaxis(triangle, 0, -1).copy()
    solved = np.moveaxis(np.broadcast_to(right, (len(triangle), *right.shape[-2:])), 0, -1).copy()
    for row in reversed(range(len(upper))):
        solved[row] -= np.einsum("jm,jkm->km", upper[row, row + 1 :], solved[row + 1 :])
        solved[row] /= upper[row, row]
    return np.moveaxis(solved, -1, 0).copy()


def upper_inverse(triangle: Floats) -> Floats:
    return solve_upper(triangle, np.eye(triangle.shape[-1]))
