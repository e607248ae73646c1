"""What a back end may or may not be able to do, and which of those things a request needs."""

from collections.abc import Iterator
from enum import Enum, auto

from ivframe.engine.request import Request
from ivframe.formula import Column


class Capability(Enum):
    """One thing that a back end declares it can do."""

    CONDITIONS = auto()
    TERMS = auto()  # transforms and interactions
    FACTORS = auto()
    ABSORBED_EFFECTS = auto()
    TIME = auto()
    SURVEY = auto()
    OWN_SAMPLES = auto()  # equations that keep the rows that others lack
    GROUPS = auto()
    STACKED_GROUPS = auto()  # the sums of all groups in one scan
    ROW_FUNCTIONS = auto()  # any function of a row, such as a likelihood, added up
    LOCAL_ROWS = auto()  # rows that come to this process, as predictions need them to
    POLARS_EXPRESSIONS = auto()


def needs_of(request: Request) -> Iterator[tuple[Capability, str]]:
    """Each capability that the request needs, with the words for what needs it."""
    if request.where is not None:
        yield Capability.CONDITIONS, "where="
    if request.own_samples:
        yield Capability.OWN_SAMPLES, "suregub"
    if request.lags():
        yield Capability.TIME, "A lag"
    if request.goes_by_period:
        yield Capability.TIME, "A HAC or Driscoll-Kraay covariance"
    if request.survey:
        yield Capability.SURVEY, "A survey design"
    if request.time or request.panel:
        yield Capability.TIME, "time= or panel="
    for model in request.models:
        if model.absorbed:
            yield Capability.ABSORBED_EFFECTS, "An absorbed effect"
        for term in (*model.exogenous, *model.endogenous, *model.instruments):
            if len(term.variables) > 1:
                yield Capability.TERMS, f"The interaction {term.label!r}"
        for variable in model.variables():
            if variable.categorical:
                yield Capability.FACTORS, f"The factor {variable.label!r}"
            elif not isinstance(variable.expression, Column):
                yield Capability.TERMS, f"The transform {variable.label!r}"
