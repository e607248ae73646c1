"""Sigma, the covariance of the equations' errors, from residuals on each pair's shared rows."""

from dataclasses import dataclass

import numpy as np

from ivframe.arrays import Floats
from ivframe.errors import DataError, counted, listing
from ivframe.estimators.matrices import least_eigenvalue_sign
from ivframe.estimators.systems.model import CrossProducts, SystemModel, end_to_end
from ivframe.estimators.systems.problem import SystemProblem

_MOST_PAIRS_NAMED = 3


@dataclass(frozen=True)
class Overlaps:
    """Sums over the rows that equations i and j share, at [i, j].

    They are of 1, the weight, and the weight times e_i, e_i squared and e_i e_j. There may be a
    leading axis of models.
    """

    counts: Floats
    weights: Floats
    sums: Floats
    squares: Floats
    products: Floats

    def covariance(self) -> Floats:
        """Each equation's variance is on its own rows. On balanced data this is E'E/N."""
        return self._about_overlap_means(self.products, self.sums.mT, self._means.mT)

    def sigma(self, is_pairwise: bool) -> Floats:
        """Baum and Schaffer's loop overwrites each variance with that on one pair's overlap."""
        sigma = self.covariance()
        if not is_pairwise:
            return sigma
        own, last = np.arange(sigma.shape[-1]), sigma.shape[-1] - 1
        variances = self._about_overlap_means(self.squares, self.sums, self._means)
        partners = [last if i in (0, last - 1) else last - 1 for i in own]
        sigma[..., own, own] = variances[..., own, partners]
        return sigma

    @property
    def _means(self) -> Floats:
        """Of each residual on its own rows, as a column."""
        means: Floats = np.linalg.diagonal(self.sums) / np.linalg.diagonal(self.weights)
        return means[..., None]

    def _about_overlap_means(self, products: Floats, sums: Floats, means: Floats) -> Floats:
        # The own-sample means are zero unless an intercept is absent or constrained. Adding them
        # back keeps the balanced case equal to `sureg` then too.
        centred = products - self.sums * sums / self.weights
        return (centred + self.weights * self._means * means) / self.counts


def overlaps(system: SystemModel, shift: Floats) -> Overlaps:
    def term(patterns: CrossProducts, to_residuals: Floats) -> list[Floats]:
        observed, residuals = patterns.observed.astype(np.float64), patterns.combined(to_residuals)
        return [
            (observed * patterns.counts[..., None]).mT @ observed,
            (observed * patterns.weights[..., None]).mT @ observed,
            residuals.sums.mT @ observed,
            np.einsum("...re,...re->...e", residuals.left, residuals.right).mT @ observed,
            end_to_end(residuals.left).mT @ end_to_end(residuals.right),
        ]

    found = Overlaps(*system.total(term, system.residuals(shift), purpose="residual covariances"))
    if system.guard.trips((found.counts == 0).any(axis=(-2, -1))):
        apart, labels = np.argwhere(np.triu(found.counts == 0)).tolist(), system.labels
        pairs = [f"{labels[i]!r} and {labels[j]!r}" for i, j in apart[:_MOST_PAIRS_NAMED]]
        rest = len(apart) - len(pairs)
        raise DataError(
            f"The equations {', '.join(pairs)}{f' (and {rest:,} more pairs)' if rest else ''} "
            "share no row, so the covariance of their errors is unknown. Leave one of them out, "
            "or fit them apart."
        )
    return found


def is_positive_definite(sigma: Floats, typical: Floats) -> bool:
    """`typical` has the size to expect of each variance."""
    return bool(least_eigenvalue_sign(sigma / np.sqrt(np.outer(typical, typical)), 1.0) > 0)


def require_positive_definite(
    problem: SystemProblem, sigma: Floats, typical: Floats, *, is_pairwise: bool
) -> None:
    if is_positive_definite(sigma, typical):
        return
    culprits = list(range(len(sigma)))
    for equation in reversed(range(len(sigma))):
        others = [other for other in culprits if other != equation]
        if not is_positive_definite(sigma[np.ix_(others, others)], typical[others]):
            culprits = others
    names = listing((problem.labels[equation] for equation in culprits), most=12)
    if is_pairwise:
        raise DataError(
            f"The pairwise covariance of the residuals of {names} is not positive definite: its "
            'entries come from different or too few rows. Use method="gls" with iterate=True, '
            "or sureg, or leave one of these equations out."
        )
    raise DataError(
        f"The residuals of {names} are collinear, so their covariance is not positive definite. "
        "That happens when dependent variables sum to a constant, as shares do, or with too few "
        f"rows ({counted(problem.sample.nobs, 'observation')} for {len(sigma)} equations). Leave "
        "one of these equations out."
    )
