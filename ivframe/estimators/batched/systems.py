"""SUR and 3SLS in two steps, balanced or not, as in `systems/`."""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ivframe.arrays import Floats, Integers
from ivframe.covariance import Choice
from ivframe.engine import GroupSums
from ivframe.estimators.batched.problems import Batch, Batcher, Problems, Regularity, Solutions
from ivframe.estimators.coefficients import small_sample_factor
from ivframe.estimators.systems import SystemEstimator
from ivframe.estimators.systems.pairwise import misreport
from ivframe.estimators.systems.sigma import Overlaps, adjusted
from ivframe.formula import Name


def system_batcher(estimator: SystemEstimator, vcov: Choice, small: bool) -> Batcher | None:
    """None unless the estimator can be batched."""
    is_plain = not (estimator.limits or estimator.constraints)
    return partial(_fit, estimator, vcov, small) if is_plain else None


def _fit(estimator: SystemEstimator, vcov: Choice, small: bool, sums: GroupSums) -> Batch:
    systems = _Systems(sums)
    guard, equations = systems.guard, systems.equations
    sigma = systems.sigma(estimator)
    weights = systems.weights(sigma, estimator.is_pairwise)
    shift, inverse = systems.solve(weights)
    covariance, clusters = inverse, None
    if vcov != "unadjusted":
        meat, clusters = systems.meat(shift, weights, small)
        covariance = inverse @ meat @ inverse
    found = systems.by_equation(shift, covariance, clusters)
    free = np.sum([each.nobs - len(each.names) for each in equations], axis=0)
    of_groups = [
        each.statistics(own, free, small, estimator.dfk)
        for each, own in zip(equations, found, strict=True)
    ]
    values, errors = systems.in_units(found)
    terms = [name for each in equations for name in each.names]
    labels = [sums.equations[number].name for number in systems.owners]
    warnings = {}
    if estimator.is_pairwise and vcov == "unadjusted":
        meat = systems.products(weights @ sigma[sums.owners] @ weights, systems.fitted)
        _, true = systems.in_units(systems.by_equation(shift, inverse @ meat @ inverse, None))
        names = [str(Name(term, term, label)) for label, term in zip(labels, terms, strict=True)]
        remarks = {i: misreport(names, errors[i], true[i]) for i in guard.numbers}
        warnings = {i: remark for i, (remark, is_serious) in remarks.items() if is_serious}
    statistics = [[each(number) for each in of_groups] for number in guard.numbers]
    regular = guard.regular
    return Batch(
        regular, terms, values[regular], errors[regular], statistics, small, labels, warnings
    )


class _Systems:
    """As in a `SystemProblem`, each outcome is given length 1.

    `fitted` has all the regressors as the instruments explain them, in the sums' columns. It and
    the other such combinations go by group, and the weight matrices by pattern.
    """

    def __init__(self, sums: GroupSums) -> None:
        self._sums, self.guard = sums, Regularity(sums.keys.height)
        self.equations = equations = [Problems(sums, each, self.guard) for each in sums.equations]
        self._sizes = sizes = [len(each.names) for each in equations]
        self._shared = sums.observed[:, :, None] & sums.observed[:, None, :]
        self.owners = np.repeat(np.arange(len(sizes)), sizes)
        self._parts = [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        self._scales = np.column_stack([np.linalg.norm(e.outcome, axis=1) for e in equations])
        self.fitted = np.concatenate([each.among_all(each.fitted) for each in equations], axis=2)

    def sigma(self, estimator: SystemEstimator) -> Any:
        """From the residuals of OLS or 2SLS."""
        sums, shared = self._sums, self._shared
        residuals = self._residuals([each.k_class(None)[0].shift for each in self.equations])
        residuals = residuals[sums.owners] * sums.observed[:, None, :]
        crossed = sums.grams @ residuals
        products = residuals.mT @ crossed
        totals = [sums.counts[:, None], sums.grams[:, 0, :1], crossed[:, 0]]
        totals.append(np.diagonal(products, axis1=1, axis2=2))
        overlaps = Overlaps(
            *map(sums.by_group, [*(each[:, :, None] * shared for each in totals), products])
        )
        covariance, nobs = overlaps.covariance(), self.equations[0].nobs[:, None]
        sigma = overlaps.as_published() if estimator.is_pairwise else covariance
        sigma = adjusted(sigma, nobs, self._sizes, estimator.dfk, estimator.is_diagonal)
        return self.guard.checked(sigma, np.diagonal(covariance, axis1=1, axis2=2))

    def weights(self, sigma: Floats, is_pairwise: bool) -> Any:
        shared, owners = self._shared, self._sums.owners
        if is_pairwise or shared.all():
            return np.linalg.inv(sigma)[owners] * shared
        return np.linalg.inv(np.where(shared, sigma[owners], np.eye(sigma.shape[1]))) * shared

    def products(self, weights: Floats, right: Floats, owners: Integers | None = None) -> Any:
        """Of `fitted` and `right`, whose columns have `owners`, under each pattern's weights."""
        sums, owners = self._sums, self.owners if owners is None else owners
        crossed = self.fitted[sums.owners].mT @ sums.grams @ right[sums.owners]
        crossed *= weights[:, self.owners[:, None], owners]
        return sums.by_group(crossed)

    def solve(self, weights: Floats) -> tuple[Floats, Floats]:
        """The shift, and the inverse of X'WX."""
        outcomes = self._residuals([np.zeros(size) for size in self._sizes])
        target = self.products(weights, outcomes, np.arange(len(self.equations))).sum(axis=2)
        inverse = np.linalg.inv(self.guard.checked(self.products(weights, self.fitted)))
        return np.matvec(inverse, target), inverse

    def meat(self, shift: Floats, weights: Floats, small: bool) -> tuple[Floats, Integers | None]:
        """The covariance of the scores X'We, and the numbers of clusters if there are any."""
        sums, shift = self._sums, shift * self._scales[:, self.owners]
        residuals = self._residuals([shift[:, part] for part in self._parts])
        weighted = (residuals[sums.owners] @ weights)[:, :, self.owners]

        def factors(patterns: Integers, values: Floats) -> tuple[Floats, Floats]:
            return values @ self.fitted[sums.owners[patterns]], values @ weighted[patterns]

        meat, clusters = sums.score_covariances(factors, len(self.owners))
        self.guard.check_clusters(clusters, 0)
        if small:
            each = [small_sample_factor(e.nobs, len(e.names), clusters) for e in self.equations]
            roots = np.sqrt(np.column_stack(each))[:, self.owners]
            meat *= roots[:, :, None] * roots[:, None, :]
        return meat, clusters

    def by_equation(
        self, shift: Floats, covariance: Floats, clusters: Integers | None
    ) -> list[Solutions]:
        return [
            Solutions(
                scale[:, None] * shift[:, part],
                scale[:, None, None] ** 2 * covariance[:, part, part],
                clusters=clusters,
            )
            for part, scale in zip(self._parts, self._scales.T, strict=True)
        ]

    def in_units(self, found: Sequence[Solutions]) -> tuple[Floats, Floats]:
        values, errors = zip(*map(Problems.in_units, self.equations, found), strict=True)
        return np.hstack(values), np.hstack(errors)

    def _residuals(self, shifts: Sequence[Floats]) -> Any:
        columns = [
            each.among_all(each.residual(shift)[..., None])
            for each, shift in zip(self.equations, shifts, strict=True)
        ]
        return np.concatenate(columns, axis=2) / self._scales[:, None, :]
