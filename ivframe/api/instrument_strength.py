"""`first_stage`, the strength of the instruments before any fit."""

from dataclasses import dataclass
from typing import Unpack

from ivframe.api.binding import make_request
from ivframe.api.fitter import Fitter
from ivframe.api.options import (
    CommonOptions,
    Covariances,
    check_common,
    covariances,
    with_weights_of,
)
from ivframe.api.run import run_fit
from ivframe.arguments import check_switch
from ivframe.diagnostics.applicability import require_endogenous
from ivframe.diagnostics.reduced_form import reduced_form
from ivframe.engine import Request, SharedScan, SystemSample
from ivframe.errors import OptionError
from ivframe.estimators import posed
from ivframe.formula import has_two_parts
from ivframe.journal import Journal
from ivframe.results import FirstStage, LinearFit, first_stage_of
from ivframe.sources import Source


def first_stage(
    source: object, model: str, *, force_nonrobust: bool = False, **options: Unpack[CommonOptions]
) -> FirstStage[LinearFit]:
    """The strength of the instruments, before any fit. It is the same as `fit.first_stage()`.

    `source`, `model` and the other options are those of `tsls`.
    """
    options = with_weights_of(source, options)
    check_common("first_stage", options, ["force_nonrobust"])
    check_switch("force_nonrobust", force_nonrobust)
    fitter = _FirstStageFitter(covariances(options, "unadjusted"), force_nonrobust)
    return run_fit("first_stage", fitter, source, model, options)


@dataclass(frozen=True)
class _FirstStageFitter(Fitter[FirstStage[LinearFit]]):
    """The fitter that stops at the first stage."""

    covariances: Covariances
    force_nonrobust: bool

    def bind(
        self, name: str, data: object, model: object, options: CommonOptions, journal: Journal
    ) -> tuple[Source, Request]:
        source, request = make_request(
            name, data, model, options, self.covariances, journal, is_two_part=has_two_parts(model)
        )
        if request.survey:
            raise OptionError("first_stage is not defined under iv.Survey. Cluster on the PSUs.")
        return source, request

    def fit(self, system: SystemSample, journal: Journal) -> FirstStage[LinearFit]:
        problem, (family,) = posed(system.equations[0], [self.covariances.vcov], journal)
        require_endogenous(problem, "first_stage()")
        form = reduced_form(problem, family, SharedScan())()
        return first_stage_of(form, family, journal.progress, self.force_nonrobust)

    def title(self, request: Request) -> str:
        return "First stage"
