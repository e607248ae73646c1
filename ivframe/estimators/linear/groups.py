"""One equation in every group of `by=`, as a batch of models that an estimator solves at once."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ivframe.arrays import Floats
from ivframe.covariance import Choice, MomentCovariance
from ivframe.covariance.cluster import FEW_CLUSTERS
from ivframe.engine import EquationSums, GroupSums, Product
from ivframe.estimators.batch import Batch, Batcher, can_batch
from ivframe.estimators.coefficients import Test, small_sample_factor, wald_statistic, wald_test
from ivframe.estimators.guards import BatchGuard
from ivframe.estimators.linear.estimate import Statistics, goodness_of_fit, orthonormal_slopes
from ivframe.estimators.linear.estimator import BatchSolver, LinearEstimator
from ivframe.estimators.linear.model import LinearModel, least_squares, orthonormal_regressors
from ivframe.estimators.matrices import times, upper_inverse
from ivframe.journal import Journal

_ORDINARY_SQUARES = 1e60


def linear_batcher(
    estimator: LinearEstimator, vcov: Choice, wmatrix: Choice, small: bool
) -> Batcher | None:
    """None unless both the estimator and the covariance can be batched."""
    solve = estimator.batch_solver
    is_served = can_batch(vcov) and (vcov == wmatrix or not estimator.has_weight_matrix)
    return partial(_fit, solve, vcov, small) if solve and is_served else None


def _fit(solve: BatchSolver, vcov: Choice, small: bool, sums: GroupSums) -> Batch:
    guard, (equation,) = BatchGuard(sums.keys.height), sums.equations
    model = pose_groups(sums, equation, guard)
    family = _GroupCovariance(model, vcov == "unadjusted")
    # The guard sets aside any group of which there is something to say.
    solution = solve(model, family, family, Journal())
    meat = solution.meat
    covariance = solution.bread @ meat.matrix @ solution.bread.mT
    if small:
        covariance = times(
            small_sample_factor(model.nobs, model.n_params, meat.clusters), covariance
        )
    statistics = goodness_of_fit(model, solution.shift, meat.cluster_counts, small)
    fits = GroupFits(model, solution.shift, covariance, statistics, solution.j, solution.kappa)
    return batch_of([fits], small)


@dataclass(frozen=True)
class GroupModels(LinearModel):
    """One equation's model in each group, with the sums that it came from.

    `coordinates` are those of the equation's centred columns, which have `positions` in the sums.
    """

    guard: BatchGuard
    sums: GroupSums
    positions: list[int]
    coordinates: Floats

    @cached_property
    def basis(self) -> Floats:
        """Each basis vector as a combination of the equation's columns."""
        return upper_inverse(self.coordinates)

    def among_all(self, vectors: Floats) -> Floats:
        """Columns of coordinates in the basis, as combinations of every equation's columns."""
        combinations = np.zeros((len(self.basis), self.sums.grams.shape[1], vectors.shape[-1]))
        combinations[:, self.positions] = self.basis @ vectors
        return combinations


def pose_groups(sums: GroupSums, equation: EquationSums, guard: BatchGuard) -> GroupModels:
    """As `pose` does for one sample. A group that it might refuse or remark on is set aside."""
    roles, first = equation.roles, equation.roles.exogenous.start
    terms, k1 = [*roles.exogenous, *roles.endogenous], len(roles.exogenous)
    count, grams = k1 + len(roles.instruments), equation.grams[:, first:, first:]
    squares, shifts = np.linalg.diagonal(grams), equation.shifts[:, first:]
    # A column that barely differs from its shift may be a constant but for rounding.
    varies = squares > 1e-20 * equation.grams[:, :1, 0] * shifts**2
    is_ordinary = varies & (squares < _ORDINARY_SQUARES) & (squares > 1 / _ORDINARY_SQUARES)
    guard.trips(~is_ordinary.all(axis=1) | (equation.nobs <= len(equation.names)))

    centred = guard.cholesky(grams).mT
    columns = centred.copy()
    columns[:, 0] += np.where(guard.regular[:, None], centred[:, 0, :1] * shifts, 0)
    columns = times(np.where(guard.regular, np.sqrt(sums.weight_scale), 1), columns)
    regressors, triangle = orthonormal_regressors(columns[..., np.subtract(terms, first)], k1)
    explained = regressors[:, k1:count, k1:]
    guard.invertible(explained.mT @ explained, np.ones(len(roles.endogenous)))
    # A group that is set aside gets a model that no formula can fail on.
    regressors[~guard.regular] = np.eye(*regressors.shape[1:])
    ols, residual = least_squares(regressors, columns[..., -1])
    scale = np.linalg.norm(residual, axis=1)
    return GroupModels(
        guard=guard,
        regressor_names=[equation.names[column] for column in terms],
        constants=1 - first,
        n_exogenous=k1,
        n_instruments=count,
        nobs=equation.nobs,
        n_free=equation.nobs,
        regressors=regressors,
        triangle=triangle,
        ols=ols,
        outcome=residual / scale[:, None],
        scale=scale,
        sums=sums,
        n_dropped=equation.n_dropped,
        positions=equation.positions[first:],
        coordinates=centred,
    )


@dataclass(frozen=True)
class _GroupCovariance:
    """Each group's covariance of its moments: unadjusted, or else robust or clustered by a scan."""

    model: GroupModels
    is_unadjusted: bool

    def estimate(self, moments: Product, /, *, center: bool, purpose: str) -> MomentCovariance:
        model, count, residual = self.model, self.model.n_instruments, moments.right
        is_plain = residual.shape[-1] == 1 and np.array_equal(
            moments.left, model.moments(residual).left
        )
        assert is_plain, "a batch has only the instruments times one residual"
        assert not center, "a batch does not centre its moments"
        clusters: Any = None
        if self.is_unadjusted:
            matrix = times(1 / model.nobs, residual.mT @ residual) * np.eye(count)
        else:
            # One equation's columns are in their own order, with the instruments side by side.
            z, u = slice(model.positions[0], model.positions[0] + count), model.among_all(residual)
            outer, clusters = model.sums.score_covariances(
                lambda groups, values: (values[..., z], values @ u[groups]), count
            )
            basis = model.basis[:, :count, :count]
            matrix = basis.mT @ outer @ basis
        model.guard.trips(clusters is not None and clusters <= max(count, FEW_CLUSTERS - 1))
        matrix = model.guard.invertible(matrix, np.linalg.trace(matrix)[:, None] / count)
        return MomentCovariance(matrix, () if clusters is None else (clusters,))


@dataclass(frozen=True)
class GroupFits:
    """One equation's fit in each group. `covariance` is that of `shift`."""

    model: GroupModels
    shift: Floats
    covariance: Floats
    statistics: Statistics
    j: Any = None
    kappa: Any = None

    @cached_property
    def errors(self) -> Floats:
        root = self.model.in_units(np.eye(self.model.n_params))
        errors: Floats = np.sqrt(np.vecdot(root @ self.covariance, root))
        return errors

    def wald(self) -> Floats:
        """That every coefficient but the intercept is zero. It sets aside what it cannot test."""
        model, slopes = self.model, slice(self.model.constants, None)
        model.guard.trips(~(np.isfinite(self.errors) & (self.errors > 0)).all(axis=1))
        covariance = model.guard.invertible(self.covariance[:, slopes, slopes])
        return np.asarray(wald_statistic(orthonormal_slopes(model, self.shift), covariance))

    def by_group(self, walds: Floats, small: bool) -> list[Statistics]:
        """The statistics of each regular group, with its tests."""
        model, regular = self.model, self.model.guard.regular
        tested, surplus = model.n_params - model.constants, model.n_overidentifying

        def listed(values: Any) -> list[Any]:
            return list(np.broadcast_to(values, len(regular))[regular].tolist())

        fields = vars(self.statistics) | {"kappa": self.kappa, "cluster_counts": None}
        columns = {name: listed(values) for name, values in fields.items()}
        counts = list(zip(*map(listed, self.statistics.cluster_counts), strict=True))
        columns["cluster_counts"] = counts or [()] * int(regular.sum())
        if tested:
            pairs = zip(listed(walds), columns["df_resid"], strict=True)
            columns["wald"] = [wald_test(wald, tested, df if small else None) for wald, df in pairs]
        if self.j is not None:
            columns["j"] = [Test(j, surplus) for j in listed(self.j)]
        return list(map(Statistics, *columns.values()))


def batch_of(equations: list[GroupFits], small: bool) -> Batch:
    """The tables of the groups that are regular in every equation."""
    walds = [each.wald() for each in equations]
    regular = equations[0].model.guard.regular
    tables = [e.by_group(wald, small) for e, wald in zip(equations, walds, strict=True)]
    return Batch(
        regular,
        terms=[name for each in equations for name in each.model.regressor_names],
        values=np.hstack([each.model.estimates(each.shift) for each in equations])[regular],
        errors=np.hstack([each.errors for each in equations])[regular],
        statistics=list(map(list, zip(*tables, strict=True))),
        small=small,
    )
