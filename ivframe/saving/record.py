"""What a saved fit holds. `format_1.py` says how a file spells it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ivframe.covariance import FAMILIES
from ivframe.engine.predict.source_info import SourceInfo
from ivframe.errors import DataError
from ivframe.estimators import Coefficients, Estimate, ProbitEstimate, SystemEstimate
from ivframe.journal import Scan
from ivframe.postestimation.specification import Specification
from ivframe.report.summary import Heading

_TAG = "iv.covariance"
_NOT_RECORDED = ("source", "model", "by", "compute", "progress")


@dataclass(frozen=True)
class EstimatorCall:
    """An estimator's name and arguments, from which a loaded fit is made again."""

    estimator: str
    model: Any
    options: dict[str, Any]

    @staticmethod
    def of(estimator: str, model: object, named: Mapping[str, object]) -> "EstimatorCall | None":
        """None if some argument is not plain data."""
        options = {name: value for name, value in named.items() if name not in _NOT_RECORDED}
        try:
            return EstimatorCall(
                estimator, *json.loads(json.dumps([model, options], default=_plain))
            )
        except TypeError:
            return None

    def arguments(self) -> dict[str, object]:
        """The options as the estimator takes them."""
        if self.options.keys() & set(_NOT_RECORDED):
            raise DataError("The saved fit's options are damaged. Save the fit again.")
        return {name: _covariance(value) for name, value in self.options.items()}


def _plain(value: object) -> object:
    if any(type(value) is family.options for family in FAMILIES.values()):
        return {_TAG: type(value).__name__, **vars(value)}
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError


def _covariance(value: Any) -> object:
    if not isinstance(value, dict) or _TAG not in value:
        return value
    settings = dict(value)
    try:
        by_name = {each.options.__name__: each for each in FAMILIES.values() if each.options}
        return by_name[settings.pop(_TAG)].choice_from(settings)
    except (LookupError, TypeError, ValueError):
        raise DataError("The saved fit's covariance is damaged. Save the fit again.") from None


@dataclass(frozen=True)
class Record:
    """All of a fit that needs no source.

    One of `linear`, `system` and `probit` is there.
    `has_whole_rows` if each row has every equation.
    """

    kind: str
    heading: Heading
    linear: Estimate | None
    system: SystemEstimate | None
    equations: list[Specification]
    has_whole_rows: bool
    setting: SourceInfo
    scans: list[Scan]
    is_kept: bool
    call: EstimatorCall | None = None
    probit: ProbitEstimate | None = None

    @property
    def coefficients(self) -> Coefficients:
        estimate = self.linear or self.system or self.probit
        assert estimate
        return estimate.coefficients
