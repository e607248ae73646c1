"""What every fit has for inference: named estimates and their covariance."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc

from ivframe.arrays import Floats
from ivframe.covariance import MomentCovariance
from ivframe.errors import listing
from ivframe.estimators.matrices import (
    float_if_scalar,
    least_eigenvalue_sign,
    nearest_semidefinite,
    semidefinite_root,
)
from ivframe.estimators.restrictions import orthonormalised
from ivframe.formula import Names
from ivframe.journal import Journal


@dataclass(frozen=True)
class Test:
    """A chi-squared statistic, or an F if it has denominator degrees of freedom."""

    statistic: float
    df: int
    df_denom: int | None = None

    @property
    def p_value(self) -> float:
        if self.df_denom is None:
            return float(chdtrc(self.df, self.statistic))
        return float(fdtrc(self.df, self.df_denom, self.statistic))


@dataclass(frozen=True)
class TabulatedTest(Test):
    """A test whose distribution is neither chi-squared nor F, so its p-value comes with it."""

    probability: float = 1.0

    @property
    def p_value(self) -> float:
        return self.probability


@dataclass(frozen=True)
class Coefficients:
    """Named estimates and their covariance, which is `root @ core @ root.T`.

    `core` is near the identity. `root` carries the units and the collinearity, so a test need not
    invert what they make ill-conditioned. With `df`, tests are t and F. `constraints` has a row of
    slopes, with a constant last, for each restriction that was imposed. A survey's F is adjusted
    for how few degrees of freedom its design has.
    """

    names: Names
    values: Floats
    root: Floats
    core: Floats
    df: int | None
    constraints: Floats
    is_survey: bool = False

    @cached_property
    def covariance(self) -> Floats:
        return sandwich(self.root, self.core)

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    def is_repeated_by(self, other: "Coefficients") -> bool:
        return other.names == self.names and self.agrees_with(other.values, other.errors)

    def agrees_with(self, values: Floats, errors: Floats) -> bool:
        """Whether another fit has these estimates, and so is taken to be of the same data."""
        if values.shape != self.values.shape:
            return False
        slack = 1e-6 * self.errors + 1e-9 * np.abs(self.values)
        return bool((np.abs([values - self.values, errors - self.errors]) <= slack).all())

    def wald(self, gradients: Floats, values: Floats) -> Test | None:
        """That independent functions are zero, or None if their covariance is singular."""
        spread, count = gradients @ self.root, len(values)
        if count > len(self.core) or not spread.any(axis=1).all():
            return None
        rotation, _, rotated = orthonormalised(spread, values)
        covariance = sandwich(rotation.T, self.core)
        if least_eigenvalue_sign(covariance, 1.0) < 1:
            return None
        return wald_test(wald_statistic(rotated, covariance), count, self.df, self.is_survey)

    def spread(self) -> Floats:
        """A matrix whose product with its transpose is the covariance."""
        return self.root @ semidefinite_root(self.core)


def wald_statistic(values: Floats, covariance: Floats) -> Any:
    """v' V^-1 v, of one model or a batch."""
    return float_if_scalar(
        np.vecdot(values, np.linalg.solve(covariance, values[..., None])[..., 0])
    )


def wald_test(statistic: float, count: int, df: int | None, is_survey: bool = False) -> Test | None:
    """The test of `count` restrictions: chi-squared, or with `df` an F."""
    if not df:
        return Test(statistic, count)
    left = df - count + 1 if is_survey else df
    return Test(statistic / count * (left / df), count, left) if left > 0 else None


def sandwich(bread: Floats, meat: Floats) -> Floats:
    product = bread @ meat @ bread.T
    symmetric = (product + product.T) / 2
    # A variance that is truly zero can round to just below it.
    np.fill_diagonal(symmetric, np.maximum(np.diag(symmetric), 0))
    return symmetric


def small_sample_factor(nobs: Any, n_params: int, clusters: Any, absorbed: int = 0) -> Any:
    """What is left of it after the N / (N - A) that a covariance has for `absorbed` effects.

    The counts may be arrays over groups, and `clusters` is None without any.
    """
    factor = (nobs - absorbed) / (nobs - absorbed - n_params)
    return factor if clusters is None else factor * clusters / (clusters - 1) * (nobs - 1) / nobs


def small_sample_factor_under(covariance: MomentCovariance, nobs: int, n_params: int) -> float:
    """The factor for a regression under this covariance, with its clusters and absorbed effects."""
    counted = n_params + covariance.has_nested_effects
    return float(small_sample_factor(nobs, counted, covariance.clusters, covariance.absorbed))


def without_negative_variances(
    root: Floats, core: Floats, names: Names, journal: Journal
) -> Floats:
    """Two-way clustering subtracts, so `core` can be indefinite. It is mended if that shows."""
    lengths = np.hypot.reduce(root, axis=1, keepdims=True)
    directions = root / np.where(lengths > 0, lengths, 1.0)
    negative = np.vecdot(directions @ core, directions) < -1e-11
    if not negative.any():
        return core
    terms = [name for name, bad in zip(names.positions, negative, strict=True) if bad]
    journal.warn(
        f"Two-way clustering gave a negative variance for {listing(terms)}, so the negative "
        "eigenvalues of the moments' covariance were set to zero."
    )
    return nearest_semidefinite(core)
