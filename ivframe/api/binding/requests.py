"""The request for one equation, and the part of any request that the options decide."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ivframe.api.binding.binder import Binder
from ivframe.api.options import CommonOptions, Covariances
from ivframe.arguments import names_in
from ivframe.engine import Capability, Request, backend_type
from ivframe.engine.moments.source import source_of
from ivframe.errors import ArgumentError, FormulaError, OptionError, listing
from ivframe.formula import Model, absorbing, falsely_exogenous, limits, variance_model
from ivframe.journal import Journal
from ivframe.sources import Source


def make_request(
    estimator: str,
    data: object,
    model: object,
    options: CommonOptions,
    chosen: Covariances,
    journal: Journal,
    *,
    is_two_part: bool = False,
) -> tuple[Source, Request]:
    """With `is_two_part`, the formula's bar comes before instruments and not before effects."""
    text, binder = _one_formula(model), Binder(source_of(data), estimator)
    effects = names_in("absorb", options.get("absorb"))
    equation = binder.model(text, options, is_two_part=is_two_part)
    equation = absorbing(equation, effects, binder.context)
    request = request_of(binder, [equation], options, chosen, journal)
    return binder.source, request


def make_probit_request(
    data: object,
    model: object,
    het: object,
    options: CommonOptions,
    chosen: Covariances,
    journal: Journal,
) -> tuple[Source, Request]:
    """The variance equation is a second model, of the same outcome."""
    text, binder = _one_formula(model), Binder(source_of(data), "probit")
    backend_type(binder.source).require(Capability.ROW_FUNCTIONS, "A probit")
    models = [binder.model(text, options)]
    refuse_effects(models, options, "A probit")
    if entries := binder.entries("het", het):
        models.append(variance_model(models[0], entries, binder.context))
    request = request_of(binder, models, options, chosen, journal)
    return binder.source, replace(request, compute="arrow")


def _one_formula(model: object) -> str:
    if not isinstance(model, str):
        several = isinstance(model, list | tuple | dict)
        raise ArgumentError(
            f"The model comes after the source and is text, such as 'y ~ x + [d ~ z]', not a "
            f"{type(model).__name__}."
            + (" For several equations, use sureg, suregub or reg3." if several else "")
        )
    return model


def refuse_effects(models: Sequence[Model], options: CommonOptions, subject: str) -> None:
    if names_in("absorb", options.get("absorb")) or any(model.absorbed for model in models):
        raise OptionError(f"{subject} cannot absorb effects. Enter each as a factor: C(firm).")


def request_of(
    binder: Binder,
    models: Sequence[Model],
    options: CommonOptions,
    chosen: Covariances,
    journal: Journal,
) -> Request:
    request = Request(
        models=tuple(models),
        where=binder.condition(options.get("where")),
        is_stata_if=binder.stata_if is not None,
        weights=options.get("weights"),
        weight_type=options.get("weight_type", "analytic"),
        time=options.get("time"),
        panel=options.get("panel"),
        time_step=options.get("time_step"),
        compute=options.get("compute", "auto"),
        keeps_singletons=bool(options.get("keep_singletons")),
    )
    request = chosen.with_columns(request, binder.context.columns)
    if len(request.formula_columns) > limits.MAX_INPUTS:
        raise FormulaError(
            f"The model reads more than {limits.MAX_INPUTS:,} columns and lags of them, the limit. "
            "Compute long expressions as columns first."
        )
    if len({column.shift for column in request.lags()}) > limits.MAX_DISTANCES:
        raise FormulaError(
            f"The model takes lags and leads at more than {limits.MAX_DISTANCES} distances, the "
            "limit. Compute them as columns first."
        )
    for message in (*binder.context.warnings, *_doubts_about(models)):
        journal.warn(message)
    return request


def _doubts_about(models: Sequence[Model]) -> Iterator[str]:
    if suspects := [term.label for model in models for term in falsely_exogenous(model)]:
        yield (
            f"Taken as exogenous, though computed from an endogenous regressor: "
            f"{listing(suspects)}. That is rarely valid. Put such terms in the brackets too, as in "
            "[d + d:x ~ z + z:x]."
        )
    for model in models:
        for label, bases in model.chosen_bases().values():
            if len(bases) > 1:
                yield (
                    f"The factor {label!r} has different bases in different terms: "
                    f"{listing(bases)}. Each term keeps its own, so their coefficients are not "
                    "differences from the same level. Give one base to compare them."
                )
