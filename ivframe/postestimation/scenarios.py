"""What margins fix and what they vary: the user's names as parts of an equation."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any

from ivframe.errors import FormulaError, NotApplicableError, OptionError, column_suggestion, listing
from ivframe.formula import Call, Coding, Expression, Number, Text, columns_in, substituted
from ivframe.formula.specification import as_literal
from ivframe.postestimation.specification import Specification

Fixed = dict[Expression, Number | Text]


@dataclass(frozen=True)
class Vocabulary:
    """The variables and factors of an equation that margins may name.

    `computed` and `absorbed` are those of the fit's `SourceInfo`.
    """

    equation: Specification
    computed: Mapping[str, Sequence[str]]
    absorbed: Collection[str]

    @property
    def variables(self) -> dict[str, Expression]:
        """By name: the columns under the regressors, and then the regressors as written."""
        written = self.equation.variables
        columns = [column for each in written.values() for column in columns_in(each)]
        plain = [c for c in columns if not c.shift and c.name not in self.computed]
        return {**{column.name: column for column in plain}, **written}

    @property
    def everything(self) -> list[str]:
        """The names that `dydx="*"` stands for: each factor, and each column of the other terms."""
        factors, names = (
            {f.expression: f.label for f in self.equation.own_factors},
            dict[str, None](),
        )
        by_expression = {expression: name for name, expression in self.variables.items()}
        for label, expression in self.equation.variables.items():
            columns = [] if expression in factors else columns_in(expression)
            names |= dict.fromkeys([by_expression.get(c, label) for c in columns] or [label])
        return list(names)

    def variable(self, name: str) -> Expression:
        for label, *columns in self.computed.values():
            if name in columns and name != label and label in self.equation.variables:
                raise NotApplicableError(
                    f"{name!r} also enters through the polars expression {label!r}, which margins "
                    "cannot see into. Write that term in the formula, as in I(x^2)."
                )
        bare = name.removeprefix("i.") if name.startswith("i.") else name
        bare = bare[2:-1] if bare.startswith("C(") and bare.endswith(")") else bare
        if (found := self.variables.get(name) or self.variables.get(bare)) is None:
            hint = (
                column_suggestion(name, self.variables) or f" They are {listing(self.variables)}."
            )
            raise FormulaError(f"{name!r} is not among the regressors' variables.{hint}")
        return found

    def require_unabsorbed(self, name: str, variable: Expression) -> None:
        """Varying a column that an effect goes by would change the effect too."""
        if any(c.name in self.absorbed and not c.shift for c in columns_in(variable)):
            self.equation.require_no_effects(f"{name!r} also has absorbed effects, so varying it")

    def coding(self, variable: Expression) -> Coding | None:
        return next((f for f in self.equation.own_factors if f.expression == variable), None)

    def factors(self, name: str) -> list[Coding]:
        """One factor, or those of `a:b`."""
        parts = [name] if name in self.variables else name.replace("#", ":").split(":")
        codings = [self.coding(self.variable(part.strip())) for part in parts]
        if None in codings:
            raise FormulaError(
                f"{name!r} is not a factor of the model. Enter it as C(...), or give it to at= or "
                "dydx= of margins."
            )
        return [coding for coding in codings if coding]

    def settings(self, at: object) -> list[tuple[dict[str, Any], Fixed]]:
        """Each combination of the values in `at`: as the user gave it, and as it is substituted."""
        grids: Any = [] if at is None else at if isinstance(at, list | tuple) else [at]
        if not all(isinstance(grid, Mapping) for grid in grids):
            raise OptionError("at= takes a dict of column to a value or a list of values.")
        shown = [
            dict(zip(grid, values, strict=True))
            for grid in grids or [{}]
            for values in product(*map(_values, grid.values()))
        ]
        if not shown:
            raise OptionError("at= has an empty list of values.")
        return [(each, dict(self._fixed(*pair) for pair in each.items())) for each in shown]

    def _fixed(self, name: str, value: Any) -> tuple[Expression, Number | Text]:
        variable = self.variable(name)
        if coding := self.coding(variable):
            for label, level in coding.levels.items():
                if value == level or str(value) == label:
                    return variable, as_literal(level)
            raise OptionError(
                f"{value!r} is not a level of {name!r} in the estimation sample, which has "
                f"{listing(coding.levels)}."
            )
        if not isinstance(value, Real | str):
            raise OptionError(f"at= takes a number for {name!r}, not {value!r}.")
        return variable, Text(value) if isinstance(value, str) else Number(float(value))


def with_fixed(expression: Expression, fixed: Mapping[Expression, Expression]) -> Expression:
    def replacement(part: Expression) -> Expression | None:
        if isinstance(part, Call) and part.operator == "at_level" and part.arguments[0] in fixed:
            return Number(float(fixed[part.arguments[0]] == part.arguments[1]))
        return fixed.get(part)

    return substituted(expression, replacement) if fixed else expression


def _values(given: object) -> list[Any]:
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return [value.item() if hasattr(value, "item") else value for value in values]
