"""A fitted model's columns and factor levels, in terms of the user's own columns."""

from dataclasses import dataclass

from ivframe.formula.expression import Column, Expression, Number, Text, apply, joined

Level = str | int | float

# Stands for the sum of a row's absorbed effects, under a name that no column can have.
EFFECTS = Column("\0effects")


def as_literal(level: Level) -> Number | Text:
    return Text(level) if isinstance(level, str) else Number(level)


def at_level(factor: Expression, level: Level) -> Expression:
    """1 where the factor is at the level, 0 at another, and missing where the factor is."""
    return apply("at_level", factor, as_literal(level))


@dataclass(frozen=True)
class Regressor:
    """The product of `values`, where each factor is at its level. The empty one is 1."""

    values: tuple[Expression, ...] = ()
    levels: tuple[tuple[Expression, Level], ...] = ()

    @property
    def expression(self) -> Expression:
        parts = [
            *(apply("term", value) for value in self.values),
            *(at_level(*x) for x in self.levels),
        ]
        return joined("*", parts or [Number(1.0)])


@dataclass(frozen=True)
class Coding:
    """A factor's levels in the estimation sample, in order, by the text that names them."""

    label: str
    expression: Expression
    levels: dict[str, Level]
    base: str

    @property
    def is_known(self) -> Expression:
        """1 at a level that the fit has seen, and missing at any other."""
        return apply(
            "only_if", joined("+", [at_level(self.expression, x) for x in self.levels.values()])
        )
