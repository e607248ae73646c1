"""Tests and confidence sets whose size holds however weak the instruments are.

Null: the endogenous regressors' coefficients are b. Let g be the slopes of y - Y b on the excluded
instruments, W the inverse of their covariance, and D the first-stage slopes less their regression
on g.

- Anderson and Rubin (1949): AR = g'Wg, reported as an F.
- Kleibergen (2002, 2005): K = g'WD (D'WD)^-1 D'Wg, chi-squared on the number of regressors.
- Moreira (2003), in Kleibergen's (2005) form: CLR = (AR - r + sqrt((AR - r)^2 + 4 K r)) / 2, with
  its p-value conditional on r, the Wald statistic of D.

A set is sought over the angle whose tangent is b, so infinity is an ordinary point.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtrc, chdtri, fdtri

from ivframe.arrays import Floats
from ivframe.covariance import MomentCovariance
from ivframe.diagnostics.clr_p_values import clr_p_values
from ivframe.diagnostics.forms import SingularError, as_f, require_invertible
from ivframe.diagnostics.line_search import crossings, intervals, turning_points
from ivframe.diagnostics.reduced_form import ReducedForm
from ivframe.estimators import Findings, TabulatedTest, Test
from ivframe.estimators.matrices import least_eigenvalue_sign, nearest_semidefinite
from ivframe.journal import Journal

Intervals = list[tuple[float, float]]

_QUARTER_TURN = np.pi / 2
_LEAST_SPREAD = 1e-6


@dataclass(frozen=True)
class _Parts:
    """At each of several nulls. `score` is D'Wg, which is zero where AR turns."""

    ar: Floats
    k: Floats
    score: Floats
    information: Floats
    rank: Floats | None

    @property
    def clr(self) -> Floats:
        if self.rank is None:
            return self.k
        gap, product = self.ar - self.rank, 4 * self.k * self.rank
        root = np.sqrt(gap**2 + product)
        # Two forms of one number, so that a large r does not cancel.
        return np.where(gap >= 0, (gap + root) / 2, product / 2 / np.maximum(root - gap, 1e-300))


@dataclass(frozen=True)
class Inverted:
    """`p_values` gives each test's at any values of the one endogenous coefficient."""

    findings: Findings
    sets: dict[str, Intervals]
    p_values: Callable[[Floats], dict[str, Floats]]


def weak_robust(form: ReducedForm, values: Floats, level: float, journal: Journal) -> Inverted:
    """The tests at `values`, and the values that each does not reject."""

    def attempt(form: ReducedForm) -> Inverted:
        remarks = Journal()
        remarks.adopt(journal, "")
        tests = _Tests(form, remarks)
        findings = tests.findings(values, remarks.notes)
        return Inverted(findings, tests.confidence_sets(level), tests.p_values)

    try:
        return attempt(form)
    except SingularError:
        matrix = form.covariance.reshape(form.slopes.size, -1)
        if least_eigenvalue_sign(matrix) >= 0:
            raise
    journal.warn(
        "Two-way clustering gave the reduced forms a negative variance, so the negative "
        "eigenvalues of their covariance were set to zero."
    )
    mended = nearest_semidefinite(matrix).reshape(form.covariance.shape)
    return attempt(replace(form, covariance=mended))


def _pseudo_inverses(matrices: Floats) -> Floats:
    if matrices.shape[1] > 1:
        return np.asarray(np.linalg.pinv(matrices), dtype=np.float64)
    # The search for a set calls this thousands of times, where an SVD would dominate.
    return 1 / np.where(matrices == 0, np.inf, matrices)


class _Tests:
    def __init__(self, form: ReducedForm, journal: Journal) -> None:
        self._form, self._problem = form, form.problem
        self._k2, width = form.slopes.shape
        self._p, n = width - 1, form.problem.sample.n_free
        self._as_f = partial(
            as_f,
            df=self._k2,
            sample=form.problem.sample,
            n_params=form.problem.n_instruments,
            under=form.under_null,
        )
        # Unadjusted, K and CLR divide the residuals' squares by N - L, as the F does.
        self._inflation = n / (n - form.problem.n_instruments) if form.is_unadjusted else 1.0
        self._covariance = self._inflation * form.covariance
        self._has_clr = self._p == 1 and (self._k2 == 1 or self._is_rank_defined(journal))

    def findings(self, values: Floats, notes: list[str]) -> Findings:
        problem, k1 = self._problem, self._problem.n_exogenous
        (null,) = self._nulls(values[None])
        form = self._form
        require_invertible(form.covariance_of(null), form.typical_variance(null), "weak_robust()")
        parts = self._parts(null[None], null_space(null[None])[None])
        clr = None
        if self._has_clr:
            clr = TabulatedTest(float(parts.clr[0]), 1, None, float(self._clr_p_values(parts)[0]))
        tests = {
            "anderson_rubin": self._as_f(float(parts.ar[0]) * self._inflation),
            "kleibergen": Test(float(parts.k[0]), self._p),
            "clr": clr,
        }
        named = zip(problem.names(problem.terms[k1:]), values.tolist(), strict=True)
        stated = ", ".join(f"{name} = {value:.10g}" for name, value in named)
        return Findings("Tests robust to weak instruments", stated, tests, notes)

    def p_values(self, values: Floats) -> dict[str, Floats]:
        nulls = self._nulls(values[:, None])
        parts = self._parts(nulls, (nulls[:, ::-1] * [1, -1])[..., None])
        ar = [self._as_f(statistic * self._inflation).p_value for statistic in parts.ar.tolist()]
        found = {"anderson_rubin": np.array(ar), "kleibergen": chdtrc(1, parts.k)}
        return found | ({"clr": self._clr_p_values(parts)} if self._has_clr else {})

    def confidence_sets(self, level: float) -> dict[str, Intervals]:
        """With one endogenous regressor, the values that each test does not reject."""
        if self._p > 1:
            return {}
        at, coefficient = self._by_angle()
        ends, size = (-_QUARTER_TURN, _QUARTER_TURN), 1 - level

        def score(angles: Floats) -> Floats:
            return at(angles).score[:, 0]

        turns = [*ends, *crossings(score, turning_points(score, *ends))]

        def k_at_most(limit: float) -> Intervals:
            def cleared(angles: Floats) -> Floats:
                """The same sign as K - limit, without K's narrow dip where AR is greatest."""
                parts = at(angles)
                return parts.score[:, 0] ** 2 - limit * parts.information[:, 0, 0]

            return intervals(lambda x: at(x).k - limit, [*turns, *turning_points(cleared, *ends)])

        def clr_margin(angles: Floats) -> Floats:
            return size - self._clr_p_values(at(angles))

        unit = self._as_f(self._inflation)
        most = float(fdtri(unit.df, unit.df_denom or 0, level)) / unit.statistic
        sets = {
            "anderson_rubin": intervals(lambda angles: at(angles).ar - most, turns),
            "kleibergen": k_at_most(float(chdtri(1, size))),
        }
        if self._has_clr:
            # CLR is at least K, and its critical value at most that of AR.
            sets["clr"] = [
                found
                for low, high in k_at_most(1.001 * float(chdtri(self._k2, size)))
                for found in intervals(
                    clr_margin,
                    [*turning_points(clr_margin, low, high), *(x for x in turns if low < x < high)],
                )
            ]
        return {
            name: [(coefficient(a), coefficient(b)) for a, b in found]
            for name, found in sets.items()
        }

    def _nulls(self, values: Floats) -> Floats:
        """For each row of coefficients, the direction of its residual."""
        problem, k1 = self._problem, self._problem.n_exogenous
        shifts = (values @ problem.triangle[k1:, k1:].T - problem.ols[k1:]) / problem.scale
        nulls = np.column_stack([-shifts, np.ones(len(shifts))])
        return np.asarray(nulls / np.hypot.reduce(nulls, axis=1, keepdims=True))

    def _by_angle(self) -> tuple[Callable[[Floats], _Parts], Callable[[float], float]]:
        """Angles under which the null's residual keeps one length, so that all is smooth."""
        problem, (regressor, outcome) = self._problem, self._form.residuals.T
        spread = max(float(np.linalg.norm(regressor)), _LEAST_SPREAD)
        centre = float(regressor @ outcome) / spread**2
        rest = max(float(np.linalg.norm(outcome - centre * regressor)), _LEAST_SPREAD)
        axes = np.array([[-centre / rest, 1 / rest], [-1 / spread, 0.0]])

        def at(angles: Floats) -> _Parts:
            cos, sin = np.cos(angles), np.sin(angles)
            nulls, across = np.column_stack([cos, sin]) @ axes, np.column_stack([-sin, cos]) @ axes
            return self._parts(nulls, across[..., None])

        def coefficient(angle: float) -> float:
            tangent = np.copysign(np.inf, angle) if abs(angle) == _QUARTER_TURN else np.tan(angle)
            shift = centre + rest / spread * tangent
            return float((problem.ols[-1] + problem.scale * shift) / problem.triangle[-1, -1])

        # Nothing depends on the sign of an axis, and this one makes b rise with the angle.
        if problem.triangle[-1, -1] < 0:
            return lambda angles: at(-angles), lambda angle: coefficient(-angle)
        return at, coefficient

    def _parts(self, nulls: Floats, others: Floats) -> _Parts:
        """`others` has, for each null direction, columns that span the remaining ones."""
        slopes, covariance = self._form.slopes, self._covariance
        with_null = np.tensordot(nulls, covariance, axes=(1, 3))
        try:
            roots = np.linalg.inv(np.linalg.cholesky(np.einsum("niaj,na->nij", with_null, nulls)))
        except np.linalg.LinAlgError:
            raise SingularError(
                "weak_robust() cannot be computed: at some value of the coefficient, the "
                "covariance of the moments is singular."
            ) from None
        sums, weights = nulls @ slopes.T, roots.mT @ roots
        multipliers = np.matvec(weights, sums)
        purged = (slopes - np.einsum("niaj,nj->nia", with_null, multipliers)) @ others
        ar, score = np.vecdot(sums, multipliers), np.vecmat(multipliers, purged)
        information = purged.mT @ weights @ purged
        if self._k2 == self._p:
            return _Parts(ar, ar, score, information, None)
        k, rank = np.vecdot(score, np.matvec(_pseudo_inverses(information), score)), None
        if self._has_clr:
            other = others[..., 0]
            cross = np.einsum("niaj,na->nij", with_null, other)
            own = np.einsum("niaj,na->nij", np.tensordot(other, covariance, axes=(1, 3)), other)
            rest = own - cross @ weights @ cross.mT
            rank = (purged.mT @ np.linalg.solve(rest, purged))[:, 0, 0]
        return _Parts(ar, k, score, information, rank)

    def _clr_p_values(self, parts: _Parts) -> Floats:
        if parts.rank is None:
            return chdtrc(1, parts.k)
        return clr_p_values(parts.clr, parts.rank, self._k2)

    def _is_rank_defined(self, journal: Journal) -> bool:
        lengths = np.maximum(np.linalg.norm(self._form.residuals, axis=0), _LEAST_SPREAD)
        scaled = (self._covariance / lengths[:, None, None] / lengths).reshape(2 * self._k2, -1)
        joint = MomentCovariance(scaled, self._form.under_null.cluster_counts)
        try:
            require_invertible(joint, 1 / self._problem.sample.nobs, "CLR")
        except SingularError as error:
            journal.note(str(error))
            return False
        return True
