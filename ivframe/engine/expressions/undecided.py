"""Finds the rows that a condition drops for a missing value, though Stata's `if` would keep them.

In SQL and here, `flag != 'p'` is neither true nor false where the flag is missing. In Stata missing
text is empty and a missing number is above all others, so it is true.
"""

from collections.abc import Callable

from ivframe.formula import COMPARISONS, Call, Column, Expression, Number, Text, apply, joined

_OPPOSITES = {"==": "!=", "<": ">=", ">": "<=", "&": "|"}
_OPPOSITES |= {opposite: operator for operator, opposite in _OPPOSITES.items()}


def as_stata_reads(
    condition: Expression, is_doubted: Callable[[Expression], bool]
) -> tuple[Expression, list[Expression]]:
    """The condition that also keeps those rows, and the values whose absence it allows for.

    Only the sides of comparisons that are `is_doubted` count.
    """
    absent: list[Expression] = []

    def widened(node: Expression, is_negated: bool) -> Expression:
        name = node.operator if isinstance(node, Call) else ""
        if isinstance(node, Call) and name == "!":
            return widened(node.arguments[0], not is_negated)
        operator = _OPPOSITES.get(name, name) if is_negated else name
        if isinstance(node, Call) and name in ("&", "|"):
            return apply(operator, *(widened(each, is_negated) for each in node.arguments))
        if isinstance(node, Call) and name in COMPARISONS:
            sides = _true_if_missing(operator, *node.arguments)
        else:
            sides = [node] if isinstance(node, Column) and not is_negated else []
        sides = list(filter(is_doubted, sides))
        absent.extend(sides)
        own = apply("!", node) if is_negated else node
        return joined("|", [own, *(apply("is_null", side) for side in sides)])

    return widened(condition, False), list(dict.fromkeys(absent))


def _true_if_missing(operator: str, left: Expression, right: Expression) -> list[Expression]:
    """The sides that make a comparison true in Stata by being missing."""
    has_empty_text = Text("") in (left, right)
    if operator == ("==" if has_empty_text else "!="):
        sides = [left, right]
    else:
        sides = {">": [left], ">=": [left], "<": [right], "<=": [right]}.get(operator, [])
    return [side for side in sides if not isinstance(side, Number | Text)]
