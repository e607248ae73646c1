"""Errors correlated over time: S = C0 + sum over lags l of k(l/B) (Cl + Cl').

HAC (Newey and West 1987) multiplies rows of one panel. Driscoll and Kraay (1998) multiply period
totals, which also allows correlation across panels.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Literal

import numpy as np

from ivframe.covariance.cluster import check_cluster_count
from ivframe.covariance.family import Family, MomentCovariance
from ivframe.covariance.lag_kernels import KERNELS
from ivframe.engine import Grouping, LagKernel, Product, Summable
from ivframe.errors import OptionError, counted, require_choice
from ivframe.journal import Journal


@dataclass(frozen=True)
class _Lags:
    lags: int | Literal["auto"]
    kernel: Literal["bartlett", "parzen", "qs"] = "bartlett"

    def __post_init__(self) -> None:
        lags: object = self.lags
        is_count = (
            isinstance(lags, Integral) and not isinstance(lags, bool) and 0 <= int(lags) < 2**53
        )
        if not is_count and lags != "auto":
            raise OptionError(f"lags={lags!r} is neither a whole number from 0 up nor 'auto'.")
        require_choice("kernel", self.kernel, KERNELS)


@dataclass(frozen=True)
class HAC(_Lags):
    """Heteroskedasticity- and autocorrelation-consistent covariance. It needs `time=`.

    The bandwidth is `lags + 1`; `"auto"` chooses it by Newey and West's (1994) rule. With
    `panel=`, errors are correlated within a panel only.
    """


@dataclass(frozen=True)
class DriscollKraay(_Lags):
    """HAC covariance of period totals, for panels that share shocks. It needs `time=`."""


class SerialFamily(Family):
    def __init__(
        self,
        sample: Summable,
        choice: HAC | DriscollKraay,
        journal: Journal,
        pilot: Callable[[], Product] | None,
    ) -> None:
        super().__init__(sample)
        self._journal = journal
        self._pools_panels = isinstance(choice, DriscollKraay)
        panel = sample.request.panel
        self._keys = () if self._pools_panels or panel is None else (panel,)
        self._shape = KERNELS[choice.kernel]
        if choice.lags != "auto":
            lags: float = int(choice.lags)
        elif pilot is None:
            raise OptionError("Automatic lags are defined for one equation. Give a number of lags.")
        else:
            lags = self._newey_west_lags(pilot())
        self.groupings = [(1, Grouping(self._keys, self._shape.at_bandwidth(lags + 1)))]
        count = counted(int(lags), "lag") if lags == int(lags) else f"{lags:.4g} lags"
        self.description = (
            f"{'Driscoll-Kraay' if self._pools_panels else 'HAC'}, {self._shape.title} kernel, "
            f"{count}{' (automatic)' if choice.lags == 'auto' else ''}"
        )

    def estimate(self, *moments: Product, center: bool = False, purpose: str) -> MomentCovariance:
        ((_, grouping),) = self.groupings
        total = self._sample.outer(
            moments, grouping, center=center, purpose=f"{purpose}, with lags"
        )
        if not self._pools_panels:
            return self._counting_effects(total.matrix)
        time = str(self._sample.request.time)
        check_cluster_count(total.groups, "period", time, self._journal)
        return self._counting_effects(total.matrix, (total.groups,), [[time]])

    def _newey_west_lags(self, pilot: Product) -> float:
        shape, periods = self._shape, self._sample.periods
        most = math.floor(20 * (periods / 100) ** shape.pilot_rate)

        def autocovariances(power: int) -> float:
            kernel = LagKernel(lambda lags: np.where(lags <= most, lags**power, 0.0), reach=most)
            grouping = Grouping(self._keys, kernel)
            return float(
                self._sample.outer([pilot], grouping, purpose="automatic lags").matrix[0, 0]
            )

        level, moment = autocovariances(0), autocovariances(shape.order)
        if moment == 0 or level == 0:
            return 0 if moment == 0 else most
        best = shape.constant * math.pow((moment / level) ** 2 * periods, 1 / (2 * shape.order + 1))
        return min(best if shape.tail else math.floor(best), most)
