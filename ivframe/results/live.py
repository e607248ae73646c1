"""The part of a fit that no file holds: its tie to the source, and how its record is made."""

from dataclasses import dataclass

import polars as pl

from ivframe.engine import Sample
from ivframe.engine.setting import setting_of
from ivframe.estimators import Solved, SolvedSystem
from ivframe.journal import Journal
from ivframe.postestimation.specification import specify
from ivframe.report.summary import Heading
from ivframe.saving import Record


@dataclass(frozen=True)
class Live:
    """`recipes` are the polars expressions among the terms."""

    solved: Solved | SolvedSystem
    samples: list[Sample]
    recipes: dict[str, pl.Expr]
    progress: bool | None


def parts_of(
    solved: Solved | SolvedSystem, heading: Heading, journal: Journal
) -> tuple[Record, Live]:
    if isinstance(solved, Solved):
        kind, linear, system = str(solved.kind), solved.estimate, None
        equations = [(solved.problem, 0, solved.estimate.statistics.rmse)]
    else:
        kind, linear, system = "system", None, solved.estimate
        each = zip(
            solved.problem.equations,
            solved.problem.parts,
            solved.estimate.equations.values(),
            strict=True,
        )
        equations = [(problem, part.start, statistics.rmse) for problem, part, statistics in each]
    samples = [problem.sample for problem, *_ in equations]
    (setting, recipes), request = setting_of(samples[0]), samples[0].request
    record = Record(
        kind=kind,
        heading=heading,
        linear=linear,
        system=system,
        equations=[specify(*equation) for equation in equations],
        has_whole_rows=not (request.is_long or request.own_samples),
        setting=setting,
        scans=journal.scans,
        is_kept=journal.source_is_kept,
    )
    return record, Live(solved, samples, recipes, journal.progress)
