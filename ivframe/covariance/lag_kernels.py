"""The weights that HAC covariances give to each lag."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import spherical_jn

from ivframe.arrays import Floats, Integers
from ivframe.engine import ExponentialTail, LagKernel

_QS_FREQUENCY = 6 * math.pi / 5


def _bartlett(x: Floats) -> Floats:
    return np.maximum(1 - x, 0)


def _parzen(x: Floats) -> Floats:
    return np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * _bartlett(x) ** 3)


def _quadratic_spectral(x: Floats) -> Floats:
    # 3 (sin t / t - cos t) / t^2, in a form that does not cancel for small t.
    t = np.where(x > 0, _QS_FREQUENCY * x, 1.0)
    return np.where(x > 0, 3 * spherical_jn(1, t) / t, 1.0)


def _quadratic_spectral_tail(bandwidth: float) -> ExponentialTail:
    """The weights beyond one bandwidth, to about 1e-15, as 85 decaying waves.

    They equal Re of the integral over s > 0 of -3 (s + i s^2 / 2) exp((i - s) t), and the
    trapezoid rule in log s converges geometrically. So all lags count, in constant memory.
    """
    step = 0.25
    s = np.exp(np.arange(-18.5, 2.6, step))
    return ExponentialTail(-3 * (s + 0.5j * s**2) * s * step, (s - 1j) * _QS_FREQUENCY / bandwidth)


@dataclass(frozen=True)
class KernelShape:
    """A kernel, with the constants (a, q, c) of Newey and West's (1994) rule for its lags."""

    title: str
    weight: Callable[[Floats], Floats]
    pilot_rate: float
    order: int
    constant: float
    tail: Callable[[float], ExponentialTail] | None = None

    def at_bandwidth(self, bandwidth: float) -> LagKernel:
        return LagKernel(
            weight=partial(self._at_lags, bandwidth),
            reach=math.ceil(bandwidth) - 1,
            tail=self.tail(bandwidth) if self.tail else None,
        )

    def _at_lags(self, bandwidth: float, lags: Integers) -> Floats:
        return self.weight(lags / bandwidth)


KERNELS = {
    "bartlett": KernelShape("Bartlett", _bartlett, 2 / 9, 1, 1.1447),
    "parzen": KernelShape("Parzen", _parzen, 4 / 25, 2, 2.6614),
    "qs": KernelShape(
        "quadratic spectral", _quadratic_spectral, 2 / 25, 2, 1.3221, _quadratic_spectral_tail
    ),
}
