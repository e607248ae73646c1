"""Errors correlated over time: S = C0 + sum over lags l of k(l/B) (Cl + Cl').

HAC (Newey and West 1987) multiplies rows of one panel. Driscoll and Kraay (1998) multiply period
totals, which also allows correlation across panels.
"""

import math
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Literal

import numpy as np

from ivframe.catalogue import Flags
from ivframe.covariance.cluster import check_cluster_count
from ivframe.covariance.family import Family, MomentCovariance, Series, covariance
from ivframe.covariance.lag_kernels import KERNELS
from ivframe.engine import Grouping, LagKernel, OuterSum, Product, Request, SharedScan, Summable
from ivframe.errors import DataError, OptionError, counted, require_choice
from ivframe.journal import Journal


@dataclass(frozen=True)
class _Lags:
    """The options of a covariance with lags."""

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


_FLAGS: Flags = {
    "lags": ("integer or word", "for hac and driscoll-kraay: a number or auto"),
    "kernel": (["bartlett", "parzen", "qs"], "for hac and driscoll-kraay (default: bartlett)"),
}


class _SerialFamily(Family):
    """The covariance of moments that are correlated over time, within the values of `_keys`."""

    _keys: tuple[str, ...] = ()

    def __init__(
        self, sample: Summable, choice: _Lags, journal: Journal, pilot: Series = None
    ) -> None:
        super().__init__(sample, choice, journal)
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
            f"{self.title}, {self._shape.title} kernel, "
            f"{count}{' (automatic)' if choice.lags == 'auto' else ''}"
        )

    @classmethod
    def in_words(cls, choice: _Lags) -> str:
        lags = "automatic lags" if choice.lags == "auto" else counted(choice.lags, "lag")
        return f"{cls.title}, {lags}"

    def _newey_west_lags(self, pilot: Product) -> float:
        shape, periods = self._shape, self._sample.origin.periods
        most = math.floor(20 * (periods / 100) ** shape.pilot_rate)

        def autocovariances(power: int) -> Callable[[], OuterSum]:
            kernel = LagKernel(lambda lags: np.where(lags <= most, lags**power, 0.0), reach=most)
            request = self._sample.sum_of([pilot], Grouping(self._keys, kernel))
            return scan.ask(request, "automatic lags")

        scan = SharedScan()
        answers = autocovariances(0), autocovariances(shape.order)
        level, moment = (float(answer().matrix[0, 0]) for answer in answers)
        if moment == 0 or level == 0:
            return 0 if moment == 0 else most
        best = shape.constant * math.pow((moment / level) ** 2 * periods, 1 / (2 * shape.order + 1))
        return min(best if shape.tail else math.floor(best), most)


@covariance(word="hac", options=HAC, flags=_FLAGS)
class HacFamily(_SerialFamily):
    """The covariance of moments that are correlated over time within a panel."""

    title = "HAC"

    def __init__(
        self, sample: Summable, choice: HAC, journal: Journal, pilot: Series = None
    ) -> None:
        panel = sample.origin.request.panel
        self._keys = () if panel is None else (panel,)
        super().__init__(sample, choice, journal, pilot)

    @classmethod
    def with_columns(cls, choice: HAC, request: Request, columns: Container[str]) -> Request:
        if request.weights_count_rows:
            raise DataError(
                f"HAC cannot take {request.weight_type} weights: a row that counts twice would "
                "repeat its time. Use weight_type='analytic' or 'probability', or iv.DriscollKraay."
            )
        return replace(request, within_panel=True)


@covariance(word="driscoll-kraay", options=DriscollKraay, flags=_FLAGS)
class DriscollKraayFamily(_SerialFamily):
    """The covariance of period totals that are correlated over time."""

    title = "Driscoll-Kraay"

    @classmethod
    def with_columns(cls, choice: _Lags, request: Request, columns: Container[str]) -> Request:
        return replace(request, by_period=True)

    def combined(self, sums: Sequence[OuterSum]) -> MomentCovariance:
        (total,), time = sums, str(self._sample.origin.request.time)
        check_cluster_count(total.groups, "period", time, self._journal)
        return self._counting_effects(total.matrix, (total.groups,), [[time]])
