"""The probit."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack, cast

from ivframe import arguments as checks
from ivframe.api.binding import make_probit_request
from ivframe.api.checking import check_options
from ivframe.api.covariances import probit_covariance
from ivframe.api.grouping import fitted
from ivframe.api.loading import recorded
from ivframe.api.options import CommonOptions, SampleOptions, Terms
from ivframe.covariance import Cluster, Survey
from ivframe.engine import with_system
from ivframe.errors import require_choice
from ivframe.estimators import Probit, fit_probit
from ivframe.estimators.likelihood.probit import MODEL_BASED
from ivframe.journal import Journal
from ivframe.report.summary import Heading, weights_in_words
from ivframe.results import ProbitFit, parts_of
from ivframe.sources import Source


@recorded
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
) -> ProbitFit:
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
    common = cast(CommonOptions, {**options, "vcov": cast(Any, vcov)})
    check_options(probit, common)
    if compat is not None:
        require_choice("compat", compat, ["hip"])
    chosen, journal = probit_covariance(common), Journal(options.get("progress"))
    settings = Probit(
        vcov=chosen.vcov,
        is_hip=compat == "hip",
        small=bool(options.get("small")),
        start=checks.starting_values(start),
        limits=checks.limits(max_iter, tol),
    )
    data, request = make_probit_request(source, model, het, common, chosen, journal)
    if request.weight_type == "probability" and chosen.vcov in MODEL_BASED:
        journal.warn(f"vcov={chosen.vcov!r} is not valid under probability weights.")

    def one(rows: Source, journal: Journal) -> ProbitFit:
        solved = with_system(
            rows, request, journal, lambda system: fit_probit(system.equations, settings, journal)
        )
        likelihood = solved.problem.likelihood
        heading = Heading(
            estimator=_title(bool(likelihood.q), bool(likelihood.p)),
            dependent=solved.problem.outcome,
            covariance=solved.vcov.description if solved.vcov else MODEL_BASED[str(chosen.vcov)],
            weights=weights_in_words(request),
            notes=journal.notes,
            is_model_based=solved.vcov is None,
        )
        return ProbitFit(*parts_of(solved, heading, journal))

    title = _title(len(request.models) > 1, bool(request.models[0].endogenous))
    return fitted(data, request, common, chosen, journal, one, title=title)


def _title(is_heteroskedastic: bool, is_instrumented: bool) -> str:
    kind = "Heteroskedastic probit" if is_heteroskedastic else "Probit"
    return f"{kind} with endogenous regressors" if is_instrumented else kind
