"""The probit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Unpack, cast

from ivframe import arguments as checks
from ivframe.api.binding import make_probit_request
from ivframe.api.fitter import Fitter
from ivframe.api.options import CommonOptions, Covariances, SampleOptions, Terms, probit_covariance
from ivframe.api.run import estimator
from ivframe.covariance import Cluster, Survey
from ivframe.engine import Request, SystemSample
from ivframe.errors import require_choice
from ivframe.estimators import Probit, fit_probit
from ivframe.estimators.likelihood.probit import MODEL_BASED
from ivframe.journal import Journal
from ivframe.report.summary import Heading, weights_in_words
from ivframe.results import ProbitFit, parts_of
from ivframe.sources import Source


@estimator(
    summary="probit: plain, with endogenous regressors, heteroskedastic, or both",
    flags={
        "het": ("texts", "the terms of the variance equation"),
        "compat": (["hip"], "gretl's parameters and test statistics"),
        "start": ("numbers", "a starting value for each term"),
        "max_iter": ("integer", "the most iterations (default: 200)"),
        "tol": ("number", "the last step, in standard errors (default: 1e-8)"),
    },
    without=["absorb", "keep_singletons"],
    vcov=["opg", "hessian", "robust", "cluster", "survey"],
)
def probit(
    source: object,
    model: str,
    *,
    het: Terms | None = None,
    vcov: Literal["opg", "hessian", "robust"] | Cluster | Survey | None = None,
    compat: Literal["hip"] | None = None,
    start: Mapping[str, float] | Sequence[float] | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    **options: Unpack[SampleOptions],
) -> Fitter[ProbitFit]:
    """Maximum-likelihood probit: plain, with endogenous regressors, heteroskedastic, or both.

    It covers Stata's `probit`, `ivprobit` and `hetprobit`, and gretl's HIP.

    Args:
        het: the terms of the error's log standard deviation, as a list or as their sum in text.
        vcov: `"opg"` (the default), `"hessian"` (Stata's default), `"robust"`, `Cluster` or
            `Survey`.
        compat: `"hip"` reports gretl's ancillary parameters and test statistics.
        start: starting values, by name or in the order of `coef`. The rest start at the two-step
            estimate.
        max_iter, tol: the most Newton steps (200), and the step in standard errors at which to
            stop (1e-8).

    `source`, `model` and the other options are those of `tsls`.
    """
    if compat is not None:
        require_choice("compat", compat, ["hip"])
    chosen = probit_covariance(cast(CommonOptions, {**options, "vcov": cast(Any, vcov)}))
    settings = Probit(
        vcov=chosen.vcov,
        is_hip=compat == "hip",
        small=bool(options.get("small")),
        start=checks.starting_values(start),
        limits=checks.limits(max_iter, tol),
    )
    return _ProbitFitter(settings, chosen)


@dataclass(frozen=True)
class _ProbitFitter(Fitter[ProbitFit]):
    """The fitter of a probit, whose variance equation is a second model of the same outcome."""

    settings: Probit
    covariances: Covariances

    def bind(
        self, name: str, data: object, model: object, options: CommonOptions, journal: Journal
    ) -> tuple[Source, Request]:
        chosen, het = self.covariances, options.get("het")
        source, request = make_probit_request(data, model, het, options, chosen, journal)
        if request.weight_type == "probability" and chosen.vcov in MODEL_BASED:
            journal.warn(f"vcov={chosen.vcov!r} is not valid under probability weights.")
        return source, request

    def fit(self, system: SystemSample, journal: Journal) -> ProbitFit:
        solved = fit_probit(system.equations, self.settings, journal)
        likelihood = solved.problem.likelihood
        heading = Heading(
            estimator=_title(bool(likelihood.q), bool(likelihood.p)),
            dependent=solved.problem.outcome,
            covariance=solved.vcov.description if solved.vcov else self.covariances.in_words(),
            weights=weights_in_words(system.request),
            notes=journal.notes,
            covariance_title=solved.vcov.title if solved.vcov else None,
            is_model_based=solved.vcov is None,
        )
        return ProbitFit(*parts_of(solved, heading, journal))

    def title(self, request: Request) -> str:
        return _title(len(request.models) > 1, bool(request.models[0].endogenous))


def _title(is_heteroskedastic: bool, is_instrumented: bool) -> str:
    kind = "Heteroskedastic probit" if is_heteroskedastic else "Probit"
    return f"{kind} with endogenous regressors" if is_instrumented else kind
