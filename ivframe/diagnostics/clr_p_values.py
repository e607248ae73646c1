"""The distribution of Moreira's (2003) likelihood ratio, given the instruments' strength r."""

from functools import cache

import numpy as np
from scipy.special import chdtrc, chdtri

from ivframe.arrays import Floats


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
