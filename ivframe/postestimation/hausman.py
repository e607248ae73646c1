"""Hausman's (1978) test. Null: both estimators are consistent, and the second is efficient.

With d the difference of their common slopes, it is d'(V1 - V2)^- d, chi-squared on the rank.
"""

import numpy as np

from ivframe.errors import NotApplicableError
from ivframe.estimators import Coefficients, Findings, Test
from ivframe.journal import Journal

_ZERO_EIGENVALUE = 1e-9


def hausman(consistent: Coefficients, efficient: Coefficients, journal: Journal) -> Findings:
    slopes = [str(name) for name in consistent.names.all if name.term != "Intercept"]
    common = [name for name in slopes if name in efficient.names.positions]
    first, second = (
        [each.names.positions[name] for name in common] for each in (consistent, efficient)
    )
    # In standard errors, so that the generalised inverse does not depend on the units.
    scales = np.maximum(consistent.errors[first], efficient.errors[second])
    scales[scales == 0] = 1
    difference = (consistent.values[first] - efficient.values[second]) / scales
    spread = (
        consistent.covariance[np.ix_(first, first)] - efficient.covariance[np.ix_(second, second)]
    )
    variances, directions = np.linalg.eigh(spread / np.outer(scales, scales))
    kept = np.abs(variances) > _ZERO_EIGENVALUE
    if not kept.any():
        raise NotApplicableError("The two fits have no common slope whose variance differs.")
    statistic = float(np.sum((difference @ directions[:, kept]) ** 2 / variances[kept]))
    if (variances <= _ZERO_EIGENVALUE).any():
        journal.warn(
            "The difference of the covariances is not positive definite, so a generalised inverse "
            "was used. Check that the consistent fit comes first, or use endogeneity()."
        )
    result = Test(statistic, int(kept.sum())) if statistic >= 0 else statistic
    null = "the two fits' slopes differ only by chance"
    return Findings("Hausman test", null, {"hausman": result}, journal.notes)
