"""Reads a model's text and lists against the columns of a source."""

import polars as pl

from ivframe.api.options import CommonOptions
from ivframe.arguments import listed
from ivframe.engine import in_polars
from ivframe.errors import ArgumentError, OptionError
from ivframe.formula import (
    Column,
    Context,
    Expression,
    Model,
    Term,
    Variable,
    Written,
    is_one_term,
    joined,
    model_from_lists,
    model_from_text,
    model_from_two_parts,
    parse_condition,
    split_command,
    terms_of,
)
from ivframe.sources import Source

LISTS = ("exog", "endog", "instruments")


class Binder:
    """The reader of a model and its condition against the columns of `source`.

    Polars expressions in them become columns of it.
    """

    def __init__(self, source: Source, estimator: str) -> None:
        """`estimator` is the function that the user called, for the messages that show a call."""
        self.source, self._estimator = source, estimator
        self.context = Context(source.columns)
        self.stata_if: Expression | None = None

    def without_if(self, text: str) -> str:
        """The model in a command such as `y x if a == 1`. Its condition is kept in `stata_if`."""
        command = split_command(text, self._estimator, self.context)
        if command.condition is not None:
            self.stata_if = parse_condition(command.condition, self.context)
        return command.model

    def model(self, text: str, options: CommonOptions, *, is_two_part: bool = False) -> Model:
        intercept = options.get("intercept")
        if all(options.get(name) is None for name in LISTS):
            if is_two_part:
                return model_from_two_parts(text, intercept, self.context)
            return model_from_text(self.without_if(text), intercept=intercept, context=self.context)
        exog, endog, instruments = (self.entries(name, options.get(name)) for name in LISTS)
        return model_from_lists(
            text,
            exog,
            endog,
            instruments,
            intercept=intercept,
            context=self.context,
        )

    def equation(self, written: Written, options: CommonOptions) -> Model:
        """One of a system's. `exog=` gives its regressors when it is only a dependent variable."""
        intercept = options.get("intercept") if written.intercept is None else written.intercept
        if options.get("exog") is None:
            if split_command(written.text, self._estimator, self.context).condition is not None:
                raise OptionError(
                    "A condition holds for all the equations. Put `if` after the last closing "
                    "parenthesis, or give where=."
                )
            return model_from_text(written.text, intercept=intercept, context=self.context)
        if written.text not in self.source.columns and not is_one_term(written.text):
            raise OptionError(
                "exog= gives the regressors of equations that are only a dependent variable's "
                "name. For exogenous variables outside the equations, reg3 takes instruments=."
            )
        return self.model(written.text, {"exog": options["exog"], "intercept": intercept})

    def terms(self, option: str, given: object) -> list[Term]:
        entries = self.entries(option, given)
        return terms_of(entries, self.context)

    def condition(self, where: object) -> Expression | None:
        """What `where=` and any `if` both ask of a row."""
        conditions = [each for each in (self.stata_if, self._where(where)) if each is not None]
        return joined("&", conditions) if conditions else None

    def _where(self, where: object) -> Expression | None:
        if where is None or isinstance(where, str):
            return None if where is None else parse_condition(where, self.context)
        if not isinstance(where, pl.Expr):
            raise ArgumentError("where= takes a polars expression, or text such as 'age < 65'.")
        extended, added = in_polars(self.source).with_expression(where)
        self.source = extended
        if len(added) != 1 or not extended.is_boolean(*added.values()):
            raise OptionError("The expression in where= must give one Boolean column.")
        return Column(added.popitem()[1])

    def entries(self, option: str, given: object) -> list[str | Variable]:
        if given is None:
            return []
        entries: list[str | Variable] = []
        for entry in [given] if isinstance(given, pl.Series) else listed(f"{option}=", given):
            if isinstance(entry, str):
                entries.append(entry)
            elif isinstance(entry, pl.Expr):
                entries += self._variables(option, entry)
            else:
                raise ArgumentError(
                    f"{option}= takes text or polars expressions, not {type(entry).__name__}."
                )
        return entries

    def _variables(self, option: str, expression: pl.Expr) -> list[Variable]:
        extended, added = in_polars(self.source).with_expression(expression)
        if not added:
            self.context.warnings.append(
                f"In {option}=, {expression} matches no column of the data, so it adds no term."
            )
        if expression.meta.is_column_selection():  # the same terms as their names would be
            return [Variable(Column(name), name) for name in added]
        self.source = extended
        return [Variable(Column(name), label) for label, name in added.items()]
