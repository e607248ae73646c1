"""The statistics whose distributions do not depend on the strength of the instruments.

Null: the endogenous regressors' coefficients are b. Let g be the slopes of y - Y b on the excluded
instruments, W the inverse of their covariance, and D the first-stage slopes less their regression
on g.

- Anderson and Rubin (1949): AR = g'Wg, reported as an F.
- Kleibergen (2002, 2005): K = g'WD (D'WD)^-1 D'Wg, chi-squared on the number of regressors.
- Moreira (2003), in Kleibergen's (2005) form: CLR = (AR - r + sqrt((AR - r)^2 + 4 K r)) / 2, with
  its p-value conditional on r, the Wald statistic of D.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from scipy.linalg import null_space
from scipy.special import chdtrc, chdtri, fdtri

from ivframe.arrays import Floats
from ivframe.covariance import MomentCovariance
from ivframe.diagnostics.forms import SingularError, as_f, require_invertible
from ivframe.diagnostics.reduced_form import ReducedForm
from ivframe.estimators import Findings, TabulatedTest, Test
from ivframe.journal import Journal

LEAST_SPREAD = 1e-6


@dataclass(frozen=True)
class Parts:
    """The pieces of the weak-instrument statistics, at each of several nulls.

    `score` is D'Wg, which is zero where AR turns. `find_rank` gives CLR's r, which costs more than
    all the rest.
    """

    ar: Floats
    k: Floats
    score: Floats
    information: Floats
    find_rank: Callable[[], Floats] | None

    @cached_property
    def rank(self) -> Floats | None:
        return self.find_rank() if self.find_rank else None

    @property
    def clr(self) -> Floats:
        if self.rank is None:
            return self.k
        gap, product = self.ar - self.rank, 4 * self.k * self.rank
        root = np.sqrt(gap**2 + product)
        # Two forms of one number, so that a large r does not cancel.
        return np.where(gap >= 0, (gap + root) / 2, product / 2 / np.maximum(root - gap, 1e-300))


class RobustTests:
    """The statistics that are valid under weak instruments, at any value of the coefficients."""

    def __init__(self, form: ReducedForm, journal: Journal) -> None:
        self.form, self._problem = form, form.problem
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
        self.has_clr = self._p == 1 and (self._k2 == 1 or self._is_rank_defined(journal))

    def findings(self, values: Floats, notes: list[str]) -> Findings:
        problem, k1 = self._problem, self._problem.n_exogenous
        (null,) = self._nulls(values[None])
        form = self.form
        require_invertible(form.covariance_of(null), form.typical_variance(null), "weak_robust()")
        parts = self.parts(null[None], null_space(null[None])[None])
        clr = None
        if self.has_clr:
            clr = TabulatedTest(float(parts.clr[0]), 1, None, float(self.clr_p_values(parts)[0]))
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
        parts = self.parts(nulls, (nulls[:, ::-1] * [1, -1])[..., None])
        ar = [self._as_f(statistic * self._inflation).p_value for statistic in parts.ar.tolist()]
        found = {"anderson_rubin": np.array(ar), "kleibergen": chdtrc(1, parts.k)}
        return found | ({"clr": self.clr_p_values(parts)} if self.has_clr else {})

    def critical_ar(self, level: float) -> float:
        unit = self._as_f(self._inflation)
        return float(fdtri(unit.df, unit.df_denom or 0, level)) / unit.statistic

    def _nulls(self, values: Floats) -> Floats:
        """For each row of coefficients, the direction of its residual."""
        problem, k1 = self._problem, self._problem.n_exogenous
        shifts = (values @ problem.triangle[k1:, k1:].T - problem.ols[k1:]) / problem.scale
        nulls = np.column_stack([-shifts, np.ones(len(shifts))])
        return np.asarray(nulls / np.hypot.reduce(nulls, axis=1, keepdims=True))

    def parts(self, nulls: Floats, others: Floats) -> Parts:
        """`others` has, for each null direction, columns that span the remaining ones."""
        slopes, covariance = self.form.slopes, self._covariance
        with_null = np.tensordot(nulls, covariance, axes=(1, 3))
        of_sums, sums = np.einsum("niaj,na->nij", with_null, nulls), nulls @ slopes.T
        try:
            np.linalg.cholesky(of_sums)
            multipliers = np.linalg.solve(of_sums, sums[..., None])[..., 0]
        except np.linalg.LinAlgError:
            raise SingularError(
                "weak_robust() cannot be computed: at some value of the coefficient, the "
                "covariance of the moments is singular."
            ) from None
        purged = (slopes - np.einsum("niaj,nj->nia", with_null, multipliers)) @ others
        ar, score = np.vecdot(sums, multipliers), np.vecmat(multipliers, purged)
        information = purged.mT @ np.linalg.solve(of_sums, purged)
        if self._k2 == self._p:
            return Parts(ar, ar, score, information, None)
        k = np.vecdot(score, np.matvec(_pseudo_inverses(information), score))

        def rank() -> Floats:
            other = others[..., 0]
            cross = np.einsum("niaj,na->nij", with_null, other)
            own = np.einsum("niaj,na->nij", np.tensordot(other, covariance, axes=(1, 3)), other)
            rest = own - cross @ np.linalg.solve(of_sums, cross.mT)
            return np.asarray((purged.mT @ np.linalg.solve(rest, purged))[:, 0, 0])

        return Parts(ar, k, score, information, rank if self.has_clr else None)

    def clr_p_values(self, parts: Parts) -> Floats:
        if parts.rank is None:
            return chdtrc(1, parts.k)
        return clr_p_values(parts.clr, parts.rank, self._k2)

    def _is_rank_defined(self, journal: Journal) -> bool:
        lengths = np.maximum(np.linalg.norm(self.form.residuals, axis=0), LEAST_SPREAD)
        scaled = (self._covariance / lengths[:, None, None] / lengths).reshape(2 * self._k2, -1)
        joint = MomentCovariance(scaled, self.form.under_null.cluster_counts)
        try:
            require_invertible(joint, 1 / self._problem.sample.nobs, "CLR")
        except SingularError as error:
            journal.note(str(error))
            return False
        return True


def _pseudo_inverses(matrices: Floats) -> Floats:
    if matrices.shape[1] > 1:
        return np.asarray(np.linalg.pinv(matrices), dtype=np.float64)
    # The search for a set calls this thousands of times, where an SVD would dominate.
    return 1 / np.where(matrices == 0, np.inf, matrices)


def clr_p_values(statistics: Floats, ranks: Floats, n_instruments: int) -> Floats:
    """CLR exceeds c when z^2 + Q c / (c + r) does, for a normal z and a chi-squared Q.

    With z = sqrt(c) cos(t), the integral over z is smooth. It stops where Q has no mass left.
    """
    c, total = statistics[:, None], np.maximum(statistics + ranks, 1e-300)[:, None]
    reach = np.arcsin(np.sqrt(np.minimum(chdtri(n_instruments - 1, 1e-30) / total, 1.0)))
    nodes, weights = _quadrature()
    sines, cosines = np.sin(reach * nodes), np.cos(reach * nodes)
    density = np.sqrt(2 * c / np.pi) * sines * np.exp(-c * cosines**2 / 2)
    inside = (reach * density * chdtrc(n_instruments - 1, total * sines**2)) @ weights
    return np.asarray(np.minimum(chdtrc(1, statistics) + inside, 1.0))


@cache
def _quadrature() -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(128)
    return (nodes + 1) / 2, weights / 2
