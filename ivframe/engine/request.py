"""Everything that decides which rows and columns are in a sample."""

import math
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Literal

from ivframe.formula import Column, Expression, Model, columns_in, combined_columns

WeightType = Literal["analytic", "frequency", "probability", "importance"]
Compute = Literal["auto", "sql", "arrow"]
TimeValue = int | float | str | date


@dataclass(frozen=True)
class SurveyColumns:
    """The columns of a survey design."""

    psu: str | None = None
    strata: str | None = None
    fpc: str | None = None


@dataclass(frozen=True)
class Request:
    """What a fit asks of the engine: its models, rows, weights and keys.

    `by_period` and `within_panel` announce sums over time, across or within panels.

    A system has a name in `equations` for each model, or `is_long`: its one model stands for an
    equation in each unit of `panel`. With `own_samples` an equation keeps the rows that others
    lack, and with `pools_instruments` whatever is exogenous anywhere instruments them all.

    At each time in `breaks`, the columns named in `breaking` and all instruments get a new slope.
    `extras` are numbers and `labels` are columns to read beside the sample, without changing it.
    `is_stata_if` says that `where` came after `if`, from someone with Stata's rules in mind.
    """

    models: tuple[Model, ...]
    where: Expression | None = None
    weights: str | None = None
    weight_type: WeightType = "analytic"
    clusters: tuple[str, ...] = ()
    time: str | None = None
    panel: str | None = None
    time_step: int | str | None = None
    by_period: bool = False
    within_panel: bool = False
    compute: Compute = "auto"
    equations: tuple[str, ...] = ()
    is_long: bool = False
    own_samples: bool = False
    pools_instruments: bool = False
    breaks: tuple[TimeValue, ...] = ()
    breaking: tuple[str, ...] = ()
    survey: SurveyColumns | None = None
    extras: tuple[Expression, ...] = ()
    labels: tuple[str, ...] = ()
    is_stata_if: bool = False
    keeps_singletons: bool = False

    @property
    def goes_by_period(self) -> bool:
        return bool(self.lags()) or self.by_period or self.within_panel

    @property
    def absorbed(self) -> list[list[str]]:
        """The columns of each absorbed effect."""
        return [[column.name for column in each] for m in self.models for each in m.absorbed]

    @property
    def cluster_keys(self) -> list[str]:
        """The columns within whose values some covariance lets all errors be correlated."""
        names = [*self.clusters, self.time if self.by_period else None]
        names += [self.survey.psu, self.survey.strata] if self.survey else []
        return [name for name in names if name]

    def columns_of_cluster(self, name: str) -> tuple[str, ...]:
        """The column that a clustering goes by, or those of a combination such as `a^b`."""
        return (name,) if name in self.clusters else combined_columns(name)

    @property
    def weighting(self) -> WeightType | None:
        return None if self.weights is None else self.weight_type

    @property
    def weights_count_rows(self) -> bool:
        """Whether a weight of 2 means two observations."""
        return self.weights is not None and self.weight_type in ("frequency", "importance")

    def observations(self, total_weight: float, rows: int) -> int:
        if not self.weights_count_rows:
            return rows
        # The total is one of squared roots, so a whole number can come out just below itself.
        if self.weight_type == "frequency":
            return round(total_weight)
        return math.floor(total_weight + min(1e-11 * total_weight, 0.5))

    @cached_property
    def formula_columns(self) -> list[Column]:
        expressions = [v.expression for model in self.models for v in model.variables()]
        expressions += [] if self.where is None else [self.where]
        expressions += [c for model in self.models for each in model.absorbed for c in each]
        expressions += [*self.extras, *map(Column, self.labels)]
        return list(dict.fromkeys(column for e in expressions for column in columns_in(e)))

    def option_columns(self) -> list[tuple[str, str]]:
        """Each option that names a column, with the name."""
        named = [("weights", self.weights), ("time", self.time), ("panel", self.panel)]
        named += [("cluster", name) for name in self.clusters]
        named += vars(self.survey).items() if self.survey else []
        return [(option, name) for option, name in named if name is not None]

    def lags(self) -> list[Column]:
        return [column for column in self.formula_columns if column.shift]
