"""A system in every group of `by=`, as a batch of models that two-step GLS solves at once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ivframe.arrays import Floats, Integers
from ivframe.covariance import Choice
from ivframe.covariance.cluster import FEW_CLUSTERS
from ivframe.engine import GroupSums
from ivframe.estimators.batch import Batch, Batcher, can_batch
from ivframe.estimators.guards import BatchGuard
from ivframe.estimators.linear.estimate import goodness_of_fit, residual_df
from ivframe.estimators.linear.groups import GroupFits, GroupModels, batch_of, pose_groups
from ivframe.estimators.matrices import inverse_of
from ivframe.estimators.systems import gls
from ivframe.estimators.systems.estimate import small_sample_factors
from ivframe.estimators.systems.fitting import SystemEstimator
from ivframe.estimators.systems.model import CrossProducts, SystemModel, vectors_of
from ivframe.estimators.systems.pairwise import misreport, true_meat
from ivframe.estimators.systems.sigma import overlaps
from ivframe.formula import Name


def system_batcher(estimator: SystemEstimator, vcov: Choice, small: bool) -> Batcher | None:
    """None unless both the estimator and the covariance can be batched."""
    is_served = estimator.can_be_batched and can_batch(vcov)
    return partial(_fit, estimator, vcov, small) if is_served else None


def _fit(estimator: SystemEstimator, vcov: Choice, small: bool, sums: GroupSums) -> Batch:
    guard, is_pairwise = BatchGuard(sums.keys.height), estimator.is_pairwise
    equations = [pose_groups(sums, each, guard) for each in sums.equations]
    labels = [each.name for each in sums.equations]
    system = _GroupSystems(equations, labels, equations[0].nobs, sums.request.pools_instruments)
    shared = overlaps(system, gls.first_step(system).shift)
    sigma = estimator.adjusted(system, shared.sigma(is_pairwise))
    sigma = guard.invertible(sigma, np.linalg.diagonal(shared.covariance()))
    found = gls.given_sigma(system, sigma, is_pairwise)
    covariance = inverse = found.root @ found.root.mT
    clusters = None
    if vcov != "unadjusted":
        meat, clusters = system.meat(found.shift, sigma, is_pairwise)
        guard.trips(clusters is not None and clusters < FEW_CLUSTERS)
        factors = small_sample_factors(system, clusters) if small else 1.0
        covariance = inverse @ (meat * factors) @ inverse
    counts = () if clusters is None else (clusters,)
    df = residual_df(sum(each.nobs for each in equations), len(system.owners), counts)

    def fits(covariance: Floats) -> Iterator[GroupFits]:
        for model, part in zip(equations, system.parts, strict=True):
            shift = found.shift[:, part]
            statistics = goodness_of_fit(model, shift, counts, small or estimator.dfk)
            yield GroupFits(
                model, shift, covariance[:, part, part], replace(statistics, df_resid=df)
            )

    batch = batch_of(list(fits(covariance)), small)
    batch = replace(batch, equations=[labels[number] for number in system.owners])
    if not (is_pairwise and vcov == "unadjusted"):
        return batch
    true = [each.errors for each in fits(inverse @ true_meat(system, sigma) @ inverse)]
    return replace(batch, warnings=_misreported(batch, np.hstack(true)))


def _misreported(batch: Batch, true_errors: Floats) -> dict[int, str]:
    names = list(map(str, map(Name, batch.terms, batch.terms, batch.equations)))
    groups = zip(np.flatnonzero(batch.regular).tolist(), batch.errors, strict=True)
    remarks = {number: misreport(names, errors, true_errors[number]) for number, errors in groups}
    return {number: remark for number, (remark, is_serious) in remarks.items() if is_serious}


@dataclass(frozen=True)
class _GroupSystems(SystemModel):
    """The system in each group. Its sums go by pattern, and each pattern belongs to one group."""

    equations: Sequence[GroupModels]

    @property
    def sums(self) -> GroupSums:
        return self.equations[0].sums

    @cached_property
    def vectors(self) -> Floats:
        """By pattern, as combinations of the columns. Those of a missing equation are zero."""
        sums = self.sums
        each = [
            self.equations[number].among_all(own)[sums.owners]
            * sums.observed[:, number, None, None]
            for number, own in vectors_of(self.equations, self.is_instrumented)
        ]
        return np.concatenate(each, axis=2)

    @cached_property
    def _patterns(self) -> CrossProducts:
        sums, left = self.sums, self.vectors[:, None]
        grams, observed, counts = sums.grams[:, None], sums.observed[:, None], sums.counts[:, None]
        right = grams @ left
        return CrossProducts(observed, counts, grams[..., 0, 0], right[..., 0, :], left, right)

    def total(
        self, term: Callable[..., Sequence[Floats]], *parameters: Floats, purpose: str
    ) -> list[Floats]:
        # Each pattern passes for a model of its own, and then those of a group are added up.
        found = term(self._patterns, *(each[self.sums.owners] for each in parameters))
        return list(map(self.sums.by_group, found))

    def meat(
        self, shift: Floats, sigma: Floats, is_pairwise: bool
    ) -> tuple[Floats, Integers | None]:
        """The covariance of the scores X'We, and the numbers of clusters if there are any."""
        sums, groups = self.sums, self.sums.owners
        weigh = gls.weight_rule(is_pairwise)
        weights = weigh(inverse_of(sigma)[groups], self._patterns.observed)[:, 0]
        fitted = self.vectors @ (self.fitted[groups] if self.is_instrumented else self.fitted)
        weighted = (self.vectors @ self.residuals(shift)[groups] @ weights)[..., self.owners]
        return sums.score_covariances(
            lambda patterns, values: (values @ fitted[patterns], values @ weighted[patterns]),
            len(self.owners),
        )
