"""Continuously updated GMM (Hansen, Heaton and Yaron 1996): minimise N g(b)' S(b)^-1 g(b)."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, orth

from ivframe import tuning
from ivframe.arrays import Floats
from ivframe.covariance import Family, MomentCovariance
from ivframe.engine import Product
from ivframe.errors import DataError, IdentificationError, OptionError, counted, listing, suggestion
from ivframe.estimators.iteration import Iteration, Limits, NotConvergedError, Start, start_by_name
from ivframe.estimators.linear.cue_objective import CueObjective, Minimum, minimise, valleys
from ivframe.estimators.linear.estimator import ApplicableTests, LinearEstimator
from ivframe.estimators.linear.gmm import require_weight_matrix
from ivframe.estimators.linear.kclass import k_class, liml_excess
from ivframe.estimators.linear.model import Solution
from ivframe.estimators.linear.problem import Problem
from ivframe.estimators.linear.weighting import efficient_gmm
from ivframe.estimators.matrices import least_eigenvalue_sign
from ivframe.journal import Journal

# The outcome's share of a direction below which the coefficients count as infinite.
_AT_INFINITY = 1e-9


@dataclass(frozen=True)
class Cue(LinearEstimator):
    """Continuously updated GMM, whose weight matrix is the covariance at the estimate itself."""

    name = "cue"
    title = "Continuously updated GMM"
    tests = ApplicableTests("c", "hansen_j")
    has_weight_matrix = True

    start: Start | None
    limits: Limits
    center: bool = False

    def solve(self, problem: Problem, vcov: Family, wmatrix: Family, journal: Journal) -> Solution:
        search = _CueSearch(problem, vcov, self.center, self.limits)
        given = [] if self.start is None else [_given_start(problem, self.start)]
        is_narrow = problem.n_instruments * (len(problem.terms) + 1) <= tuning.MOST_CUE_PRODUCTS
        if not problem.n_overidentifying:
            minimum, covariance = search.exactly_identified()
        else:
            minimum, covariance = (
                search.in_one_scan(given) if is_narrow else search.by_subspaces(given)
            )

        share = minimum.direction[-1]
        shift = -minimum.direction[:-1] / np.copysign(max(abs(share), 1e-100), share)
        if not minimum.converged or abs(share) < _AT_INFINITY:
            raise NotConvergedError(
                self._failure(minimum), problem.coefficients(shift), minimum.steps
            )
        covariance = replace(covariance, matrix=covariance.matrix / share**2)
        _, influence = efficient_gmm(problem, covariance)
        j = minimum.value if problem.n_overidentifying else None
        return Solution(shift, influence, covariance, covariance, j, steps=minimum.steps)

    def _failure(self, minimum: Minimum) -> str:
        if minimum.converged:
            return (
                "The CUE objective is least at infinite coefficients: the instruments are too "
                "weak. Use liml with fuller=1, or find stronger instruments."
            )
        return (
            f"CUE did not converge to tol={self.limits.tol:g} in max_iter={self.limits.max_iter} "
            "iterations. Raise max_iter= or tol=, give start=, or use gmm."
        )


class _CueSearch:
    """The ways of searching for CUE's minimum. Each gives it, and S at its direction."""

    def __init__(self, problem: Problem, family: Family, center: bool, limits: Limits) -> None:
        self._problem, self._family, self._center, self._limits = problem, family, center, limits
        self._columns = np.column_stack([problem.regressors, problem.outcome])
        self._cross_products = self._columns[: problem.n_instruments]
        self._tsls = _direction(k_class(problem)[0])
        self._last = MomentCovariance(np.empty(0))

    def exactly_identified(self) -> tuple[Minimum, MomentCovariance]:
        covariance = self._covariance(self._objective(self._tsls[:, None]), np.ones(1))
        self._require_invertible(covariance)
        return Minimum(self._tsls, 0.0, True, []), covariance

    def in_one_scan(self, given: list[Floats]) -> tuple[Minimum, MomentCovariance]:
        problem = self._problem
        objective = self._objective(np.eye(len(self._tsls)))
        first = self._covariance(objective, self._tsls)
        self._require_invertible(first)
        starts = [*given, _direction(efficient_gmm(problem, first)[0]), self._tsls]
        with suppress(IdentificationError):
            starts.append(_direction(k_class(problem, liml_excess(problem))[0]))
        everywhere = np.vstack([*starts, valleys(objective, problem.n_exogenous)])
        minimum = minimise(objective, everywhere, self._limits)
        return minimum, self._covariance(objective, minimum.direction)

    def by_subspaces(self, given: list[Floats]) -> tuple[Minimum, MomentCovariance]:
        """For wide models: search every endogenous direction, but few of the controls', at a time.

        Each round takes two scans: one for S over the subspace, and one for the full gradient,
        which gives the next direction for the controls.
        """
        k1 = self._problem.n_exogenous
        weak = np.eye(len(self._tsls) - k1)
        point, controls, steps = self._tsls, [start[:k1] for start in given], list[Iteration]()
        while True:
            subspace = block_diag(_span(controls, k1), weak)
            objective = self._objective(subspace)
            if not steps:
                self._require_invertible(self._covariance(objective, point @ subspace))
            starts = np.vstack([point, *given]) @ subspace
            everywhere = np.vstack([starts, valleys(objective, objective.width - len(weak))])
            found = minimise(objective, everywhere, replace(self._limits, max_iter=Limits.max_iter))
            covariance = self._covariance(objective, found.direction)
            previous, point, given = point, subspace @ found.direction, []
            step, size = self._gauss_newton_step(point, covariance.matrix)
            steps.append(Iteration(found.value, size))
            converged = found.converged and size <= self._limits.tol
            if converged or len(steps) >= self._limits.max_iter:
                return Minimum(point, found.value, converged, steps), covariance
            controls = [point[:k1], step[:k1], previous[:k1]]

    def _gauss_newton_step(self, point: Floats, covariance: Floats) -> tuple[Floats, float]:
        weighted = np.linalg.solve(covariance, self._cross_products)
        multipliers = weighted @ point
        combined = np.eye(len(self._columns), len(multipliers)) @ multipliers
        product = Product(self._columns, combined[:, None])
        curvature = self._family.estimate(product, center=self._center, purpose="gradient of J")
        gradient = multipliers @ self._cross_products - curvature.matrix @ point
        tangent = np.eye(len(point)) - np.outer(point, point)
        information = tangent @ self._cross_products.T @ weighted @ tangent
        radial = np.abs(information).max() * np.outer(point, point)
        step = np.linalg.solve(information + radial, tangent @ gradient).astype(np.float64)
        return step, float(np.sqrt(abs(step @ gradient)))

    def _objective(self, subspace: Floats) -> CueObjective:
        moments = self._problem.moments(self._columns @ subspace)
        covariance = self._family.estimate(moments, center=self._center, purpose="fourth moments")
        self._last = covariance
        return CueObjective(self._cross_products @ subspace, covariance.matrix)

    def _covariance(self, objective: CueObjective, direction: Floats) -> MomentCovariance:
        return replace(self._last, matrix=objective.covariances(direction[None])[0])

    def _require_invertible(self, covariance: MomentCovariance) -> None:
        problem, clusters = self._problem, covariance.clusters
        require_weight_matrix(problem, covariance, "CUE")
        if clusters is not None and clusters <= problem.n_instruments:
            cause = (
                f"there are only {counted(clusters, 'cluster')} for {problem.n_instruments} "
                "instruments, the controls included"
            )
        elif least_eigenvalue_sign(covariance.matrix, 1 / problem.sample.nobs) < 1:
            cause = (
                f"it is singular through the controls ({listing(self._culprits(covariance))}), "
                "as when one is a dummy for one row or one cluster"
            )
        else:
            return
        raise DataError(
            f"CUE must invert the whole covariance of the moments, but {cause}. Use gmm, which "
            "inverts only the excluded instruments' part, or remove those controls."
        )

    def _culprits(self, covariance: MomentCovariance) -> list[str]:
        """The instruments that make up the combination whose moment does not vary."""
        problem = self._problem
        columns = problem.instrument_terms
        triangle = problem.sample.basis.coordinates[: len(columns), columns]
        weights = np.linalg.solve(triangle, np.linalg.eigh(covariance.matrix)[1][:, 0])
        shares = np.abs(weights * np.diag(triangle))
        return problem.names([c for c, share in zip(columns, shares, strict=True) if share > 1e-4])


def _direction(shift: Floats) -> Floats:
    direction: Floats = np.append(-shift, 1.0)
    return direction / float(np.hypot.reduce(direction))


def _span(vectors: list[Floats], length: int) -> Floats:
    units = [vector / np.linalg.norm(vector) for vector in vectors if vector.any()]
    return orth(np.column_stack(units)) if units else np.zeros((length, 0))


def _given_start(problem: Problem, start: Start) -> Floats:
    """Terms that a mapping leaves out start at their 2SLS values."""
    values = problem.coefficients(k_class(problem)[0])
    for name, value in start_by_name(start, values).items():
        term = "Intercept" if name == "_cons" else name
        if term in values:
            values[term] = value
        elif term not in problem.omitted:
            raise OptionError(f"start= names {name!r}, which is no term.{suggestion(name, values)}")
    return _direction(problem.shift_of(np.array(list(values.values()), dtype=np.float64)))
