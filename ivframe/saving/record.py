"""What a saved fit holds. `format_1.py` says how a file spells it."""

from dataclasses import dataclass

from ivframe.engine.predict.source_info import SourceInfo
from ivframe.estimators import Coefficients, Estimate, ProbitEstimate, SystemEstimate
from ivframe.journal import Scan
from ivframe.postestimation.specification import Specification
from ivframe.report.summary import Heading
from ivframe.saving.calls import EstimatorCall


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
