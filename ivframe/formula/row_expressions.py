"""Text that mixes the data's columns with a fit's coefficients, and identities among columns."""

from ivframe.formula.coefficient_names import Names
from ivframe.formula.expression import Column, Expression, apply, columns_in
from ivframe.formula.expression_parser import ARITHMETIC_POWER, parse_expression
from ivframe.formula.tokens import Tokens, name_in

# What the names of coefficients and of linear indices start with. No column's name can.
COEFFICIENT, INDEX = "\0b ", "\0xb "


def parse_row_expression(text: str, names: Names) -> Expression:
    """A bare name is a column, `_b[x]` or `[eq]x` a coefficient, and `xb` or `xb(eq)` an index."""

    def read(tokens: Tokens) -> Expression | None:
        token = tokens.peek()
        word = token.value if token.kind == "name" else None
        if word == "xb":
            tokens.take()
            inside = tokens.take_enclosed() if tokens.peek().is_symbol("(") else []
            return Column(INDEX + name_in(inside), place=token.place)
        if token.is_symbol("[") or (word == "_b" and tokens.peek(1).is_symbol("[")):
            found = names.read(tokens)
            return found and Column(COEFFICIENT + found.name, place=found.place)
        return None

    tokens = Tokens(text)
    expression = parse_expression(tokens, names=read)
    tokens.expect_end("an operator")
    own = [c for c in columns_in(expression) if c.name.startswith((COEFFICIENT, INDEX))]
    for column in (column for column in own if column.shift):
        raise column.place.error("Only a column can be lagged.")
    if not own:
        raise tokens.all[0].place.error(
            "This uses no coefficient. A bare name is a column: write _b[x] for a coefficient, and "
            "xb for the linear prediction."
        )
    return expression


def parse_identity(text: str) -> tuple[Expression, Expression]:
    """The two sides of `y = c + i`."""
    tokens = Tokens(text)
    left = parse_expression(tokens, ARITHMETIC_POWER)
    tokens.expect("=")
    right = parse_expression(tokens)
    tokens.expect_end("an operator")
    return left, apply("term", right)
