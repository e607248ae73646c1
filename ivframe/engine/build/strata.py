"""Reads a survey's design: how many PSUs each stratum has, and what share of them was sampled."""

from dataclasses import dataclass, replace

from ivframe.engine.backends.backend import Backend
from ivframe.engine.backends.capabilities import Capability
from ivframe.engine.backends.row_backend import with_rows
from ivframe.engine.backends.sql.steps import all_known
from ivframe.engine.expressions.templates import nested, render
from ivframe.engine.expressions.to_sql import RawLevel
from ivframe.engine.prepare.layout import STRATUM, WEIGHT
from ivframe.engine.scan.results import source_changed
from ivframe.errors import DataError, counted
from ivframe.formula import Number, apply


@dataclass(frozen=True)
class Strata:
    """A survey's strata that have a row in the sample. `rows` and `population` count all."""

    psus: dict[RawLevel, int]
    fractions: dict[RawLevel, float]
    rows: int
    population: float

    @property
    def df(self) -> int:
        return sum(self.psus.values()) - len(self.psus)


def read_strata(backend: Backend, n_used: int) -> Strata:
    request, survey = backend.request, backend.request.survey
    assert survey
    member = Number(1.0) if request.where is None else apply("holds", request.where)
    table, layout = with_rows(backend, Capability.SURVEY).open_beside(
        replace(request, where=None, extras=(member,))
    )
    design = [layout.keys[name] for name in vars(survey).values() if name]
    sql = render(
        "strata",
        prepared=nested(table.as_sql().query),
        psus=f"count(DISTINCT {layout.keys[survey.psu]})" if survey.psu else "count(*)",
        fpc=f"CAST({layout.keys[survey.fpc]} AS DOUBLE)" if survey.fpc else "0e0",
        weight=WEIGHT if layout.is_weighted else "1e0",
        designed=all_known(layout, [STRATUM, *design, *([WEIGHT] * layout.is_weighted)]),
        complete=all_known(layout, [*layout.finite, *layout.present]),
    )
    with backend.journal.scan("strata and their PSUs", "sql"):
        found = table.as_sql().database.fetch(sql)
    if sum(row[4] for row in found) != n_used:
        raise source_changed()

    psus, fractions = {}, {}
    for level, count, least, most, *_ in (row for row in found if row[4]):
        where = f"The stratum {level!r} of {survey.strata!r}" if survey.strata else "The sample"
        if least != most or least < 0 or 1 < least < count:
            raise DataError(
                f"{where} has {counted(count, 'PSU')}, and {survey.fpc!r} runs from {least:g} to "
                f"{most:g} in it. It must be one number: the share of the PSUs that was sampled, "
                "or how many the population has."
            )
        psus[level], fractions[level] = count, count / least if least > 1 else least
        if count == 1 and fractions[level] < 1:
            raise DataError(
                f"{where} has one PSU, which leaves no variation to measure. Merge it with a "
                "similar stratum, or if it was certain to be sampled, give it an fpc of 1."
            )
    strata = Strata(psus, fractions, sum(row[5] for row in found), sum(row[6] for row in found))
    if not strata.df:
        raise DataError("The design has no degrees of freedom: no stratum has two PSUs.")
    return strata
