"""Puts any estimator of one linear equation on the path that every fit takes."""

from dataclasses import dataclass, replace
from typing import Self

from ivframe.api.binding import make_request
from ivframe.api.fitter import Fitter
from ivframe.api.options import CommonOptions, Covariances, covariances
from ivframe.covariance import Choice
from ivframe.engine import Request, SystemSample
from ivframe.errors import listing
from ivframe.estimators import OLS, Batcher, LinearEstimator, fit_linear, linear_batcher, posed
from ivframe.formula import Model, has_two_parts
from ivframe.journal import Journal
from ivframe.report.summary import Heading, weights_in_words
from ivframe.results import LinearFit, parts_of
from ivframe.sources import Source


@dataclass(frozen=True)
class LinearFitter(Fitter[LinearFit]):
    """The fitter of one linear equation.

    With `is_two_part`, the bar in `y ~ d + x | z + x` comes before instruments, and not effects.
    """

    estimator: LinearEstimator
    covariances: Covariances
    small: bool
    uses_instruments: bool
    is_two_part: bool

    @classmethod
    def of(
        cls,
        estimator: LinearEstimator,
        model: object,
        options: CommonOptions,
        *,
        vcov: Choice = "unadjusted",
        wmatrix: object = None,
        uses_instruments: bool = True,
    ) -> Self:
        """`vcov` is the default. Only least squares has finite-sample factors by default."""
        small = not uses_instruments if options.get("small") is None else bool(options["small"])
        is_two_part = uses_instruments and has_two_parts(model)
        chosen = covariances(options, vcov, wmatrix)
        return cls(estimator, chosen, small, uses_instruments, is_two_part)

    def bind(
        self, name: str, data: object, model: object, options: CommonOptions, journal: Journal
    ) -> tuple[Source, Request]:
        source, request = make_request(
            name, data, model, options, self.covariances, journal, is_two_part=self.is_two_part
        )
        (equation,) = request.models
        if equation.endogenous and not self.uses_instruments:
            endogenous = listing(term.label for term in equation.endogenous)
            raise equation.endogenous[0].place.error(
                f"{name} uses no instruments, but {endogenous} is marked endogenous. Use tsls, or "
                "make it an ordinary regressor."
            )
        if self.uses_instruments and not equation.endogenous:
            journal.warn(_nothing_is_instrumented(name, equation))
        return source, request

    def fit(self, system: SystemSample, journal: Journal) -> LinearFit:
        estimator, chosen, request = self.estimator, self.covariances, system.request
        problem, families = posed(system.equations[0], [chosen.vcov, chosen.wmatrix], journal)
        solved = fit_linear(estimator, problem, families, self.small, journal)
        heading = Heading(
            estimator=self._title(is_instrumented=len(problem.terms) > problem.n_exogenous),
            dependent=request.models[0].dependent.label,
            covariance=solved.vcov.description,
            weight_matrix=solved.wmatrix.description if estimator.has_weight_matrix else None,
            weights=weights_in_words(request),
            j_name="Sargan's test" if solved.wmatrix.is_unadjusted else "Hansen's J",
            notes=journal.notes,
            covariance_title=solved.vcov.title,
            is_model_based=solved.vcov.is_unadjusted,
            is_sandwich=estimator.sandwich,
            is_centred=estimator.center,
        )
        return LinearFit(*parts_of(solved, heading, journal))

    def title(self, request: Request) -> str:
        return self._title(is_instrumented=bool(request.models[0].endogenous))

    def batcher(self) -> Batcher | None:
        chosen = self.covariances
        return linear_batcher(self.estimator, chosen.vcov, chosen.wmatrix, self.small)

    def other_reading(self) -> Self | None:
        return replace(self, is_two_part=False) if self.is_two_part else None

    def _title(self, is_instrumented: bool) -> str:
        return (OLS if self.uses_instruments and not is_instrumented else self.estimator).title


def _nothing_is_instrumented(name: str, model: Model) -> str:
    message = f"Nothing is instrumented, so {name} gives ordinary least squares. "
    if model.absorbed:
        effects = listing("^".join(column.name for column in each) for each in model.absorbed)
        message += f"It absorbs {effects} as fixed effects: a bar means the same as absorb=. "
    return message + "To instrument d by z, write y ~ x + [d ~ z]. If OLS is meant, use ols."
