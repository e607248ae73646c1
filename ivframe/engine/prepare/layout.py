"""The prepared columns: what each is called, and which equation needs it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from ivframe.engine.prepare.time_steps import TimeStep
from ivframe.engine.request import Request
from ivframe.formula import (
    EFFECTS,
    Column,
    Expression,
    Level,
    Model,
    Number,
    Term,
    Variable,
    apply,
    at_level,
    joined,
)
from ivframe.sources import ColumnType

WEIGHT, TAG, PERIOD, STRATUM = "w", "tag", "period", "stratum"
# Infinite, so that the census counts and drops them, in rows that the condition cannot decide.
UNDECIDED = "undecided"
# Among the keys, which go by the user's names: one that no column can have.
STRATA = "\0strata"


def regime(number: int) -> str:
    """The column that is 1 from this break on, and 0 before it."""
    return f"b{number}"


def absorbed_part(position: int) -> str:
    """The column with what the absorbed effects explain of the working column at `position`."""
    return f"a{position}"


@dataclass(frozen=True)
class Factor:
    """The prepared column of a factor, with what it takes to name and order its levels."""

    column: str
    label: str
    order: tuple[str, ...] | None
    is_temporal: bool


@dataclass
class Equation:
    """The prepared columns behind one model's terms.

    `mask` marks the equation's rows where they are not everyone's. `rows_read` is for a unit of
    a long table, which has rows of its own. `extras` hold those of the request.
    """

    name: str
    model: Model
    values: dict[frozenset[Variable], str] = field(default_factory=dict)
    factors: dict[Expression, Factor] = field(default_factory=dict)
    factor_variables: set[Variable] = field(default_factory=set)
    mask: str | None = None
    rows_read: int | None = None
    unit: Level | None = None
    extras: list[str] = field(default_factory=list)

    @property
    def columns(self) -> list[str]:
        return [*self.values.values(), *(factor.column for factor in self.factors.values())]

    def numeric_part(self, term: Term) -> frozenset[Variable]:
        return frozenset(term.variables) - self.factor_variables


@dataclass
class Layout:
    """The prepared columns of a request.

    A row is usable if all of `finite` and `present` are so. `optional` doubles need not be.

    Those three map the engine's name for a column to the user's. `unit` is a long table's panel,
    and `effects` has the columns of each absorbed effect. `exact` has the user's columns that were
    compared or added as integers, and `required` those that a row needed beyond the model's.
    """

    equations: list[Equation] = field(default_factory=list)
    finite: dict[str, str] = field(default_factory=dict)
    present: dict[str, str] = field(default_factory=dict)
    optional: dict[str, str] = field(default_factory=dict)
    keys: dict[str, str] = field(default_factory=dict)
    integers: list[str] = field(default_factory=list)
    effects: list[list[str]] = field(default_factory=list)
    unit: Factor | None = None
    types: Mapping[str, ColumnType] = field(default_factory=dict)
    step: TimeStep | None = None
    required: list[str] = field(default_factory=list)
    exact: set[str] = field(default_factory=set)

    @property
    def is_weighted(self) -> bool:
        return WEIGHT in self.finite

    @property
    def width(self) -> int:
        return len(self.finite) + len(self.present) + len(self.optional)

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(f for eq in self.equations for f in eq.factors.values()))

    @property
    def masks(self) -> list[str]:
        return [equation.mask for equation in self.equations if equation.mask]

    @property
    def masks_by_value(self) -> dict[str, list[str]]:
        """Every value of the equations, with the masks of those that have it."""
        masks: dict[str, list[str]] = {}
        for equation in self.equations:
            for value in equation.values.values():
                masks.setdefault(value, []).extend([equation.mask] if equation.mask else [])
        return masks

    @property
    def rounded_keys(self) -> dict[str, str]:
        """The keys that are decimals read as doubles, with the user's names."""
        keys = [*self.tagged, *(column for effect in self.effects for column in effect)]
        names = {key: self.finite[key] for key in keys if self.finite.get(key) in self.types}
        return {key: name for key, name in names.items() if self.types[name].is_rounded}

    @property
    def tagged(self) -> list[str]:
        """The columns that the tag hashes: those that enter no product as numbers."""
        factors = [factor.column for factor in self.factors]
        return [*factors, *self.keys.values(), *([PERIOD] if PERIOD in self.present else [])]


def used_by(number: int, layout: Layout, request: Request) -> Expression:
    """1 in the rows of one equation, and 0 in the others."""
    equations = layout.equations
    equation = equations[number]
    needed = [equation] if request.own_samples or request.is_long else equations
    parts: list[Expression] = [Column(name) for _, name in request.option_columns()]
    parts += [EFFECTS] if request.absorbed else []  # missing for a singleton
    parts += map(Column, layout.required)
    for each in needed:
        parts += each.factors
        parts += [joined("*", sorted((v.expression for v in key), key=repr)) for key in each.values]
    checks = [apply("usable", part) for part in dict.fromkeys(parts)]
    conditions = [] if request.where is None else [request.where]
    conditions += [apply(">", Column(request.weights), Number(0.0))] if request.weights else []
    used = joined("*", [*checks, *(apply("holds", condition) for condition in conditions)])
    if equation.unit is None:
        return used
    if not request.own_samples:
        present = apply("total_by", used, Column(str(request.time)))
        used = apply("*", used, apply("holds", apply("==", present, Number(float(len(equations))))))
    return apply("*", used, apply("holds", at_level(Column(str(request.panel)), equation.unit)))
