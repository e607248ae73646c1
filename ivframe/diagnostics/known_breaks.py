"""Tests for breaks at known dates (Chow 1960; Andrews and Fair 1988).

Null: the coefficients are the same in every regime. The model is fitted once more, with the
tested regressors and all instruments interacted with the regimes. Wald tests the interactions
under the fit's own covariance, and LR is N ln(restricted RSS / unrestricted RSS).
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ivframe.covariance import MomentCovariance
from ivframe.engine import TimeValue, after_break, build_samples
from ivframe.errors import DataError, IdentificationError
from ivframe.estimators import TSLS, Solved, Test
from ivframe.estimators.linear.estimate import summarise
from ivframe.estimators.linear.problem import pose
from ivframe.journal import Journal


def known_breaks(
    solved: Solved,
    starts: Sequence[TimeValue],
    terms: Sequence[str],
    journal: Journal,
    remarks: Journal,
) -> dict[str, Test]:
    backend = solved.problem.sample.with_breaks(starts, terms, journal)

    def test() -> dict[str, Test]:
        (sample,) = build_samples(backend).equations
        family, unheard = solved.vcov.on(sample), Journal()
        try:
            problem = pose(sample, unheard)
        except IdentificationError as error:
            raise IdentificationError(f"With these regimes: {error}") from None
        solution = TSLS.solve(problem, family, family, unheard)
        estimate = summarise(problem, solution, solved.small, unheard)
        coefficients, tested = replace(estimate.coefficients, df=None), list[int]()
        for number, start in enumerate(starts):
            names = [after_break(term, number) for term in terms]
            found = [j for name, j in coefficients.names.positions.items() if name in names]
            if not found:
                raise DataError(
                    f"at={start!r} leaves a regime with no rows, or none in which the terms vary. "
                    "Give the first time of a new regime, inside the sample."
                )
            tested += found
        if dropped := len(starts) * len(terms) - len(tested):
            remarks.warn(f"Left out as collinear within a regime: {dropped} of the interactions.")

        wald = coefficients.wald(np.eye(len(problem.terms))[tested], coefficients.values[tested])
        if wald is None or _nullity(solution.meat) > _nullity(solved.solution.meat):
            raise DataError(
                "The covariance of the changes is not positive definite: a regime has too few "
                "rows or clusters for its coefficients. Move the date, or test fewer with terms=."
            )
        if not has_likelihood(solved):
            return {"wald": wald}
        ratio = solved.estimate.statistics.rss / estimate.statistics.rss
        return {"wald": wald, "lr": Test(max(sample.n_free * math.log(ratio), 0.0), wald.df)}

    return backend.run(journal, test)


def has_likelihood(solved: Solved) -> bool:
    return solved.vcov.is_unadjusted and len(solved.problem.terms) == solved.problem.n_exogenous


def _nullity(meat: MomentCovariance) -> int:
    """A regime that is fitted exactly has no residuals, and so would seem to have no variance."""
    if meat.clusters is not None and meat.clusters <= len(meat.matrix):
        return 0
    sizes = np.abs(np.linalg.eigvalsh(meat.matrix))
    return int(np.sum(sizes < 1e-11 * sizes.max()))
