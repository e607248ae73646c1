"""Hansen's (1997) approximate p-values for the supremum, average and exponential break tests.

p = P(chi2(eta) > a polynomial in the statistic), with coefficients tabulated by trimming.
"""

import math
from bisect import bisect
from functools import cache

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import chdtrc

from ivframe.diagnostics.tables import rows_of

MOST_RESTRICTIONS = 40


def equivalent_trim(first: float, last: float) -> float:
    """The symmetric trimming that matches candidates between these shares of the sample."""
    return 1 / (1 + math.sqrt(last * (1 - first) / (first * (1 - last))))


def break_p_value(kind: str, statistic: float, restrictions: int, trim: float) -> float:
    """`kind` is "sup", "ave" or "exp". Beyond a polynomial's turn this is an upper bound."""
    table = _table(kind, restrictions)
    trims = sorted(table)
    above = bisect(trims, trim)
    trims = trims[max(above - 1, 0) : above + 1]
    p_values = [_p_value(table[each], statistic) for each in trims]
    # At a trimming of one half, a single date is left, and `exp` is half its statistic.
    single = float(chdtrc(restrictions, 2 * statistic if kind == "exp" else statistic))
    return float(np.interp(trim, [*trims, 0.5], [*p_values, single]))


def critical_value(restrictions: int, trim: float) -> float:
    """Of the supremum, at the 5% level."""
    from scipy.optimize import brentq

    return float(
        brentq(lambda x: break_p_value("sup", x, restrictions, trim) - 0.05, 1, 200, xtol=1e-3)
    )


def _p_value(row: list[float], statistic: float) -> float:
    *coefficients, eta = row
    polynomial = Polynomial(coefficients).trim()
    # Some of the polynomials turn down, which would bring a huge statistic's p-value back to 1.
    roots = np.asarray(polynomial.deriv().roots(), dtype=np.complex128)
    turns = [x.real for x in roots if not x.imag and 0 < x.real < statistic]
    return float(chdtrc(eta, max(0.0, *polynomial(np.array([*turns, statistic])))))


@cache
def _table(kind: str, restrictions: int) -> dict[float, list[float]]:
    rows = [row[2:] for row in rows_of("hansen_1997") if row[:2] == [kind, str(restrictions)]]
    return {float(trim): list(map(float, rest)) for trim, *rest in rows}
