"""The frozen specification of a model, whichever way it was spelled."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from ivframe.formula.expression import Column, Expression
from ivframe.formula.places import Place
from ivframe.formula.tokens import quoted_name

# The columns whose combinations are the levels of one absorbed effect.
Effect = tuple[Column, ...]


@dataclass(frozen=True)
class Variable:
    """One operand of a term: a column, a transform, or a factor.

    A factor's `base` has no column if one must go. The levels in `without` never have one, and if
    there are any in `only`, no others do.
    """

    expression: Expression
    label: str = field(compare=False)
    categorical: bool = False
    base: str | float | None = None
    without: tuple[str | float, ...] = ()
    only: tuple[str | float, ...] = ()
    place: Place = field(default=Place(), compare=False)

    @property
    def written(self) -> str:
        """The variable as it can be typed in a formula with `~`."""
        if self.categorical:
            return self.place.written
        is_column = self.expression == Column(self.label)
        return quoted_name(self.label) if is_column else self.label


@dataclass(frozen=True, eq=False)
class Term:
    """A product of variables. `a:b` and `b:a` are one term."""

    variables: tuple[Variable, ...]

    @property
    def label(self) -> str:
        return ":".join(variable.label for variable in self.variables)

    @property
    def written(self) -> str:
        return ":".join(variable.written for variable in self.variables)

    @property
    def place(self) -> Place:
        return self.variables[0].place

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Term) and set(self.variables) == set(other.variables)

    def __hash__(self) -> int:
        return hash(frozenset(self.variables))


@dataclass(frozen=True)
class Model:
    """One equation: its outcome, regressors, instruments and absorbed effects."""

    dependent: Variable
    exogenous: tuple[Term, ...]
    endogenous: tuple[Term, ...]
    instruments: tuple[Term, ...]
    intercept: bool
    absorbed: tuple[Effect, ...] = ()

    def variables(self) -> Iterator[Variable]:
        yield self.dependent
        for term in (*self.exogenous, *self.endogenous, *self.instruments):
            yield from term.variables

    def chosen_bases(self) -> dict[Expression, tuple[str, list[str | float]]]:
        """For each factor that some term gives a base: its label, and those bases in order."""
        chosen: dict[Expression, tuple[str, list[str | float]]] = {}
        for variable in self.variables():
            if variable.base is not None:
                _, bases = chosen.setdefault(variable.expression, (variable.label, []))
                if not any(variable.base == b or str(variable.base) == str(b) for b in bases):
                    bases.append(variable.base)
        return chosen


@dataclass
class Draft:
    """A model as a parser reads it, before it is checked. No list repeats a term."""

    dependent: list[Term] = field(default_factory=list)
    exogenous: list[Term] = field(default_factory=list)
    endogenous: list[Term] = field(default_factory=list)
    instruments: list[Term] = field(default_factory=list)
    intercept: bool | None = None
    absorbed: list[Effect] = field(default_factory=list)
