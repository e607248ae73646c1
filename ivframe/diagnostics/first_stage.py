"""The strength of the instruments.

Null of the F tests: the excluded instruments do not explain a regressor. Null of the rank tests:
some combination of the endogenous regressors is unexplained, so the model is not identified.

- Partial R-squared and F are those of the excluded instruments in each first stage.
- Shea's (1997) R-squared is [(X'X)^-1]jj / [(X'Pz X)^-1]jj.
- Sanderson and Windmeijer's (2016) F first takes out the other regressors, by 2SLS.
- The minimum eigenvalue (Cragg and Donald 1993) is the F of the combination that is explained
  least. Stock and Yogo (2005) give its critical values.
- Kleibergen and Paap's (2006) rk statistics test that combination under any covariance.
- Montiel Olea and Pflueger's (2013) effective F is the explained sum of squares over the trace of
  its covariance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import TypeVar

import numpy as np
from scipy.special import chndtrix

from ivframe.arrays import Floats
from ivframe.diagnostics.forms import NOTHING_LEFT, SingularError, as_f, quadratic
from ivframe.diagnostics.reduced_form import ReducedForm
from ivframe.diagnostics.tables import rows_of
from ivframe.estimators import Findings, Test
from ivframe.estimators.coefficients import small_sample_factor_under
from ivframe.estimators.linear.estimate import adjusted_r2
from ivframe.estimators.matrices import upper_inverse

_TOLERANCE, _RULE_OF_THUMB = 0.1, 10.0
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Stage:
    """The fit and the F statistics of one endogenous regressor's first stage."""

    r2: float
    adj_r2: float
    partial_r2: float
    f: Test | None
    shea_r2: float
    shea_adj_r2: float
    sw_f: Test | None


@dataclass(frozen=True)
class Strength:
    """The first stages, and the statistics that tell how strong the instruments are.

    `critical_values` has rows of criterion, tolerance and value.
    """

    stages: dict[str, Stage]
    min_eigenvalue: float | None
    kp_lm: Test | None
    kp_f: float | None
    effective_f: float | None
    critical_values: list[tuple[str, float, float]]
    notes: list[str]

    def findings(self) -> list[Findings]:
        """The F tests, the test of rank, and the statistics that measure weakness."""
        title, several = "First stage", len(self.stages) > 1
        fs = {f"f[{name}]": stage.f for name, stage in self.stages.items()}
        conditional = {f"sw_f[{name}]": stage.sw_f for name, stage in self.stages.items()}
        measures = {
            "min_eigenvalue": self.min_eigenvalue,
            "kp_f": self.kp_f,
            "effective_f": self.effective_f,
        }
        return [
            Findings(title, "the excluded instruments do not explain the regressor", fs),
            Findings(
                title,
                "the model is not identified",
                {**(conditional if several else {}), "kp_lm": self.kp_lm},
            ),
            Findings(
                title,
                "the instruments are weak (compare with critical values)",
                {name: value for name, value in measures.items() if value is not None},
                self.notes,
            ),
        ]


def strength(form: ReducedForm, force_nonrobust: bool, criterion: str) -> Strength:
    """`criterion` is the table of Stock and Yogo by which the instruments are judged."""
    problem, work = form.problem, _StrengthStatistics(form)
    request, k1 = problem.sample.request, problem.n_exogenous
    names = problem.names(problem.terms[k1:])
    is_iid = form.is_unadjusted and request.weighting in (None, "frequency")
    shows_iid = is_iid or force_nonrobust
    table = stock_yogo(len(names), problem.n_excluded)
    kp_f = work.attempt(work.kp_f)
    effective = work.attempt(work.effective_f) if len(names) == 1 else None
    result = Strength(
        stages={name: work.stage(j) for j, name in enumerate(names)},
        min_eigenvalue=work.attempt(work.min_eigenvalue) if shows_iid else None,
        kp_lm=work.attempt(work.kp_lm),
        kp_f=kp_f,
        effective_f=effective and effective[0],
        critical_values=table if shows_iid else [],
        notes=[],
    )

    if effective and not is_iid:
        measure = ("effective F", *effective, "Montiel Olea and Pflueger's value for a bias of 10%")
    else:
        limits = [value for *row, value in table if row == [criterion, _TOLERANCE]]
        source = "Stock and Yogo's value for a size of 10%" if limits else "the rule of thumb"
        name = "minimum eigenvalue" if is_iid else "Kleibergen-Paap F"
        measure = (name, np.inf if kp_f is None else kp_f, [*limits, _RULE_OF_THUMB][0], source)
    notes = list(work.failures)
    if measure[1] < measure[2]:
        notes.append(
            "The instruments look weak: the {} is {:.2f}, below {:.2f}, {}. Estimates may be "
            "biased and intervals too short; use weak_robust().".format(*measure)
        )
    if shows_iid and not is_iid:
        notes.append("The minimum eigenvalue and its critical values assume i.i.d. errors.")
    return replace(result, notes=notes)


def stock_yogo(n_endogenous: int, n_excluded: int) -> list[tuple[str, float, float]]:
    """Empty outside the published tables."""
    return list(_stock_yogo_tables().get((n_endogenous, n_excluded), []))


@cache
def _stock_yogo_tables() -> dict[tuple[int, int], list[tuple[str, float, float]]]:
    tables: dict[tuple[int, int], list[tuple[str, float, float]]] = {}
    for criterion, n_endogenous, n_excluded, tolerance, value in rows_of("stock_yogo"):
        rows = tables.setdefault((int(n_endogenous), int(n_excluded)), [])
        rows.append((criterion, float(tolerance), float(value)))
    return tables


class _StrengthStatistics:
    """The statistics of instrument strength, each computed from the reduced form."""

    def __init__(self, form: ReducedForm) -> None:
        self._form, self._problem = form, form.problem
        self._sample, self._width = form.problem.sample, form.problem.n_instruments
        self._n = self._sample.nobs
        k1 = form.problem.n_exogenous
        corner = form.problem.triangle[k1:, k1:]
        self._corner = corner / np.hypot.reduce(corner, axis=0)
        self.failures: dict[str, None] = {}

    def attempt(self, statistic: Callable[[], _Value]) -> _Value | None:
        """One that cannot be computed is null, with a note, and costs none of the others."""
        try:
            return statistic()
        except SingularError as error:
            self.failures[str(error)] = None
            return None

    def stage(self, j: int) -> Stage:
        problem, n, width, corner = self._problem, self._n, self._width, self._corner
        sample, fitted = problem.sample, self._form.slopes[:, :-1]
        position = problem.terms[problem.n_exogenous + j]
        column = sample.basis.coordinates[sample.constants :, position]
        r2 = float(np.sum((column[: width - sample.constants] / np.hypot.reduce(column)) ** 2))
        if sample.absorbed:
            r2 = 1 - (1 - r2) * float(column @ column) / sample.squares(position)
        row = upper_inverse(corner)[j]
        shea = float(row @ row / np.sum((row @ np.linalg.pinv(fitted)) ** 2))
        others = np.delete(corner, j, axis=1)
        slopes = np.linalg.lstsq(fitted @ others, fitted @ corner[:, j])[0]
        conditional = corner[:, j] - others @ slopes
        return Stage(
            r2=r2,
            adj_r2=adjusted_r2(problem, r2, width),
            partial_r2=float(np.sum((fitted @ corner[:, j]) ** 2)),
            f=self.attempt(lambda: self._f(corner[:, j], problem.n_excluded)),
            shea_r2=shea,
            shea_adj_r2=1 - (1 - shea) * (n - 1) / (sample.n_free - width),
            sw_f=self.attempt(lambda: self._f(conditional, problem.n_overidentifying + 1)),
        )

    def min_eigenvalue(self) -> float:
        self._variance(self._form.weakest)  # which refuses a perfect first stage
        return self._problem.min_eigenvalue(self._sample.n_free - self._width)

    def kp_lm(self) -> Test:
        form = self._form
        sums = form.spare.T @ form.slopes @ form.weakest
        return Test(quadratic(sums, form.under_null, 1 / self._n, "Kleibergen-Paap"), len(sums))

    def kp_f(self) -> float:
        form = self._form
        whole = form.covariance_of(form.weakest)
        covariance = replace(whole, matrix=form.spare.T @ whole.matrix @ form.spare)
        sums = form.spare.T @ form.slopes @ form.weakest
        wald = quadratic(sums, covariance, self._variance(form.weakest), "Kleibergen-Paap")
        return as_f(wald, self._problem.n_excluded, self._sample, self._width, whole).statistic

    def effective_f(self) -> tuple[float, float]:
        """The statistic, and its simplified 5% critical value by Patnaik's approximation."""
        form = self._form
        variances = np.linalg.eigvalsh(form.covariance_of(form.weakest).matrix)
        trace, x = float(variances.sum()), 1 / _TOLERANCE
        if trace < NOTHING_LEFT * self._variance(form.weakest):
            raise SingularError("The effective F cannot be computed: its variance is not positive.")
        factor = small_sample_factor_under(form.under_null, self._n, self._width)
        df = trace**2 * (1 + 2 * x) / (variances @ variances + 2 * x * trace * variances[-1])
        explained = float(np.sum(form.slopes[:, 0] ** 2))
        return explained / trace / factor, float(chndtrix(0.95, df, x * df) / df)

    def _f(self, combination: Floats, df: int) -> Test:
        form, direction = self._form, np.append(combination / np.linalg.norm(combination), 0.0)
        covariance, typical = form.covariance_of(direction), self._variance(direction)
        wald = quadratic(form.slopes @ direction, covariance, typical, "A first-stage F")
        return as_f(wald, df, self._sample, self._width, covariance)

    def _variance(self, direction: Floats) -> float:
        variance = self._form.typical_variance(direction)
        if variance * self._n < NOTHING_LEFT**2:
            raise SingularError("A first stage fits perfectly, so its F statistics are infinite.")
        return variance
