"""The part of a fit that no file holds: its tie to the source, and how its record is made."""

from dataclasses import dataclass, replace

import polars as pl

from ivframe.engine import Sample
from ivframe.engine.predict.source_info import effects_of, source_info_of
from ivframe.estimators import Solved, SolvedProbit, SolvedSystem
from ivframe.journal import Journal
from ivframe.postestimation.specification import specify, specify_probit
from ivframe.report.summary import Heading
from ivframe.saving import Record
from ivframe.sources import Source

AnySolved = Solved | SolvedSystem | SolvedProbit


@dataclass(frozen=True)
class Live:
    """What a fit needs in order to scan its source again.

    `recipes` are the polars expressions among the terms.
    """

    solved: AnySolved
    samples: list[Sample]
    recipes: dict[str, pl.Expr]
    journal: Journal

    @property
    def source(self) -> Source:
        return self.samples[0].backend.source


def parts_of(solved: AnySolved, heading: Heading, journal: Journal) -> tuple[Record, Live]:
    linear = system = probit = None
    if isinstance(solved, Solved):
        kind, linear, problems = solved.estimator.name, solved.estimate, [solved.problem]
        equations = [specify(solved.problem, 0, linear.statistics.rmse)]
    elif isinstance(solved, SolvedProbit):
        kind, probit, equations = "probit", solved.estimate, specify_probit(solved.problem)
        problems = [each for each in (solved.problem.mean, solved.problem.variance) if each]
    else:
        kind, system, problems = "system", solved.estimate, solved.problem.equations
        each = zip(problems, solved.problem.parts, system.equations.values(), strict=True)
        equations = [specify(problem, part.start, found.rmse) for problem, part, found in each]
    samples = [problem.sample for problem in problems]
    (setting, recipes), request = source_info_of(samples[0]), samples[0].request
    if linear:
        effects = effects_of(samples[0], problems[0].terms, linear.coefficients.values)
        setting = replace(setting, effects=effects)
    record = Record(
        kind=kind,
        heading=heading,
        linear=linear,
        system=system,
        probit=probit,
        equations=equations,
        has_whole_rows=not (request.is_long or request.own_samples),
        setting=setting,
        scans=journal.scans,
        is_kept=journal.source_is_kept,
    )
    return record, Live(solved, samples, recipes, journal)
