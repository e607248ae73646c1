"""What a fit must remember of its source to be applied to other rows."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl

from ivframe.arrays import Floats
from ivframe.engine.effects.estimated import EstimatedEffect, estimated
from ivframe.engine.prepare.time_steps import TimeStep
from ivframe.engine.sample import Sample
from ivframe.sources import ColumnType


@dataclass(frozen=True)
class SourceInfo:
    """What a fit knows of its source's columns.

    `types` has those that are not numbers, and the integers that were compared or added exactly.
    `computed` has, for each column that a polars expression made, its label and then the columns
    that went into it.
    """

    types: dict[str, ColumnType]
    computed: dict[str, list[str]]
    time: str | None
    panel: str | None
    step: TimeStep | None
    weight_type: str | None
    effects: list[EstimatedEffect] = field(default_factory=list)

    @property
    def absorbed(self) -> list[str]:
        """The columns that the effects go by."""
        return [name for effect in self.effects for name in effect.levels.columns]


def source_info_of(sample: Sample) -> tuple[SourceInfo, dict[str, pl.Expr]]:
    """With the polars expressions behind the computed columns, which cannot be saved."""
    layout = sample.scanner.layout
    request, computed = sample.backend.request, sample.backend.computed
    setting = SourceInfo(
        types={
            name: ColumnType(t.kind, t.name, time_zone=t.time_zone)
            for name, t in layout.types.items()
            if not t.kind.is_numeric or name in layout.exact
        },
        computed={name: [each.label, *each.inputs] for name, each in computed.items()},
        time=request.time,
        panel=request.panel,
        step=layout.step,
        weight_type=request.weighting,
    )
    return setting, {name: c.recipe for name, c in computed.items() if c.recipe is not None}


def effects_of(sample: Sample, terms: list[int], slopes: Floats) -> list[EstimatedEffect]:
    """The absorbed effects of the outcome less these columns times their slopes."""
    if sample.absorbed is None:
        return []
    template = sample.scanner.template
    combination = np.zeros(len(template.columns))
    columns = [sample.positions[column] for column in (sample.roles.dependent, *terms)]
    np.add.at(combination, columns, np.append(1.0, -slopes))
    constant = float(combination @ template.shifts)
    return estimated(sample.absorbed, sample.request.absorbed, combination, constant)
