"""Models as Stata writes them: `y x i.g L.x (d = z1 z2)`."""

import re
from collections import Counter
from dataclasses import dataclass, replace

from ivframe.formula.column_ranges import parse_columns
from ivframe.formula.context import Context
from ivframe.formula.expansion import TermSet
from ivframe.formula.expression import differenced, lagged, size_of
from ivframe.formula.functions import RESERVED, function_named
from ivframe.formula.limits import MAX_NESTING, Budget, check_term_count
from ivframe.formula.model import Draft, Term, Variable
from ivframe.formula.places import Place
from ivframe.formula.tokens import Token, Tokens
from ivframe.formula.variables import column_variable, parse_call, raised, starts_call

_OPERATOR = re.compile(
    r"i?b(?P<base>[0-9]{1,18})|i(?P<level>[0-9]{1,18})|(?P<type>[ic])"
    r"|(?P<time>[lfds])(?P<n>[0-9]{0,9})"
)
# `1.e2` is read as one number, though as a term it is level 1 of the column e2.
_LEVEL = re.compile(r"(?P<level>[0-9]{1,18})\.(?P<column>[eE][0-9]+)?")
_REFUSALS = {
    "-": "A dash makes a range of columns, as in x1-x5. To subtract, write I(a - b).",
    ",": "Options are keyword arguments, such as intercept=False or vcov='robust'.",
    "+": "A formula with + needs a ~, as in y ~ a + b. Without ~, separate terms by spaces.",
    "^": "Write a square as c.x#c.x or I(x^2).",
    "[": "Weights are given with weights=. Instruments go in parentheses, as in (d = z).",
}


@dataclass(frozen=True)
class _Operand:
    """A variable, and whether `c.` or a function marks it continuous: inside #, others are not."""

    variable: Variable
    continuous: bool = False


_Interaction = tuple[_Operand, ...]


def parse_varlist(text: str, context: Context) -> Draft:
    budget = context.budget
    tokens, exogenous = Tokens(text, context, dotted_names=False), TermSet(budget)
    draft = Draft(dependent=_terms(_crossing(tokens), budget))
    while tokens.peek().kind != "end":
        if not _opens_first_stage(tokens):
            exogenous.add(_terms(_crossing(tokens), budget))
            continue
        opening = tokens.take()
        if draft.endogenous:
            raise opening.place.error("List all endogenous regressors together: (d1 d2 = z1 z2).")
        draft.endogenous = _terms(_list(tokens), budget)
        tokens.expect("=")
        draft.instruments = _terms(_list(tokens), budget)
        tokens.expect(")")
    return replace(draft, exogenous=exogenous.as_list())


def _opens_first_stage(tokens: Tokens, ahead: int = 0) -> bool:
    """Whether the token so far ahead is a parenthesis that holds an = of its own."""
    depth = 0
    while (token := tokens.peek(ahead)).kind != "end":
        depth += token.is_symbol("(") - token.is_symbol(")")
        if depth <= 0 or (depth == 1 and token.is_symbol("=", ",")):
            return depth == 1 and token.is_symbol("=")
        ahead += 1
    return False


def _list(tokens: Tokens) -> list[_Interaction]:
    products = _crossing(tokens)
    while not (tokens.peek().is_symbol(")", "=") or tokens.peek().kind == "end"):
        first = tokens.peek()
        products += _crossing(tokens)
        check_term_count(len(products), tokens.since(first))
    return products


def _crossing(tokens: Tokens) -> list[_Interaction]:
    """Operands joined by ##, which gives the main effects as well."""
    products = _interaction(tokens)
    while hashes := tokens.accept("##"):
        left, right = _as_crossed(products), _as_crossed(_interaction(tokens))
        products = left + right + _times(left, right, tokens.budget, hashes.place)
    return products


def _interaction(tokens: Tokens) -> list[_Interaction]:
    products = _operand(tokens)
    while sign := tokens.accept("#"):
        products = _times(
            _as_crossed(products), _as_crossed(_operand(tokens)), tokens.budget, sign.place
        )
    return products


def _times(
    left: list[_Interaction], right: list[_Interaction], budget: Budget, place: Place
) -> list[_Interaction]:
    check_term_count(len(left) * len(right), place)
    budget.spend(len(right) * sum(map(len, left)) + len(left) * sum(map(len, right)), place)
    return [a + b for a in left for b in right]


def _as_crossed(products: list[_Interaction]) -> list[_Interaction]:
    def crossed(operand: _Operand) -> _Operand:
        if operand.continuous or operand.variable.categorical:
            return operand
        return _Operand(replace(operand.variable, categorical=True))

    return [tuple(map(crossed, product)) for product in products]


def _operand(tokens: Tokens) -> list[_Interaction]:
    token = tokens.peek()
    if token.kind == "symbol" and token.value in _REFUSALS:
        raise token.place.error(_REFUSALS[token.value])
    with tokens.nested():
        if tokens.accept("("):
            products = _list(tokens)
            tokens.expect(")")
            return products
        if _starts_function(tokens):
            return [
                tuple(_Operand(each, continuous=not each.categorical) for each in term.variables)
                for term in parse_call(tokens)
            ]
        if token.kind == "name" and (_has_numbers(tokens) or tokens.peek(1).is_symbol(".")):
            return _prefixed(tokens)
        if token.kind == "number" and (level := _LEVEL.fullmatch(token.value)):
            return _at_level(tokens, int(level["level"]), level["column"])
        return [(_Operand(variable),) for variable in parse_columns(tokens)]


def _starts_function(tokens: Tokens) -> bool:
    """`x (d = z)` and `x(d = z)` are a column and a first stage, and `log(x)` is a function."""
    name = tokens.peek()
    if not (starts_call(tokens) and name.touches(tokens.peek(1))):
        return False
    if name.value in RESERVED:
        return True
    if name.value in tokens.context.columns or _opens_first_stage(tokens, 1):
        return False
    is_prefix = tokens.peek(tokens.closing(1) + 1).is_symbol(".")
    return not is_prefix and bool(function_named(name.value) or tokens.context.columns)


def _has_numbers(tokens: Tokens) -> bool:
    """Whether the cursor is at an operator with a list of numbers, as in `L(1/3).`."""
    touches = starts_call(tokens) and tokens.peek().touches(tokens.peek(1))
    return touches and tokens.peek(2).kind == "number"


def _at_level(tokens: Tokens, level: int, column: str | None) -> list[_Interaction]:
    """`1.f`, the indicator of one level."""
    number = tokens.take()
    if column is None:
        products = _operand(tokens)
    else:
        if tokens.peek().kind == "name" and number.touches(tokens.peek()):
            column += tokens.take().value
        products = [(_Operand(column_variable(column, tokens.since(number))),)]
    return [
        tuple(_apply(f"i{level}", operand, number, tokens.budget) for operand in product)
        for product in products
    ]


def _prefixed(tokens: Tokens) -> list[_Interaction]:
    """An operand under operators such as `i.`, `L2D.` or `L(1/3).`."""
    prefix = tokens.take()
    if len(prefix.value) > MAX_NESTING:
        raise prefix.place.error(f"These operators pass the limit of {MAX_NESTING} characters.")
    spellings = [prefix.value.lower()]
    if tokens.accept("("):
        spellings = [f"{spellings[0]}{periods}" for periods in _number_list(tokens)]
    tokens.expect(".")
    products = _operand(tokens)
    check_term_count(len(products) * len(spellings), prefix.place)
    return [
        tuple(_apply(spelling, operand, prefix, tokens.budget) for operand in product)
        for product in products
        for spelling in spellings
    ]


def _number_list(tokens: Tokens) -> list[int]:
    numbers: list[int] = []
    while not numbers or not tokens.accept(")"):
        start = tokens.peek()
        first = last = tokens.whole_number()
        if tokens.accept("/"):
            last = tokens.whole_number()
        check_term_count(len(numbers) + abs(last - first) + 1, tokens.since(start))
        step = 1 if last >= first else -1
        numbers += range(first, last + step, step)
        tokens.accept(",")
    return numbers


def _apply(spelling: str, operand: _Operand, prefix: Token, budget: Budget) -> _Operand:
    operators = list(_OPERATOR.finditer(spelling))
    if "".join(operator.group() for operator in operators) != spelling:
        raise prefix.place.error(
            f"{prefix.value + '.'!r} is not one of the operators i., ib#., #., c., L., F., D. and "
            "S. "
            "Put a column name that has a dot in `backticks`."
        )
    variable, continuous = operand.variable, operand.continuous
    for operator in reversed(operators):
        if operator["time"]:
            variable = _in_time(variable, operator["time"], int(operator["n"] or 1), prefix.place)
        elif operator["type"] == "c":
            continuous = True
        else:
            base = int(operator["base"]) if operator["base"] else variable.base
            only = (int(operator["level"]),) if operator["level"] else variable.only
            variable = replace(variable, categorical=True, base=base, only=only)
        # The label is copied too, and may be longer than the expression.
        budget.spend(max(size_of(variable.expression), len(variable.label)), prefix.place)
    return _Operand(variable, continuous)


def _in_time(variable: Variable, operator: str, periods: int, place: Place) -> Variable:
    """The variable lagged, led or differenced, under the name that the `~` form gives it."""
    if periods == 0:
        return variable
    if operator == "d":  # D2. is the difference of the difference; S2. spans two periods
        for _ in range(min(periods, MAX_NESTING + 1)):
            variable = _in_time(variable, "s", 1, place)
        return variable
    if operator == "s":
        moved = replace(variable, expression=differenced(variable.expression, periods, place))
    else:
        shift = periods if operator == "l" else -periods
        moved = replace(variable, expression=lagged(variable.expression, shift))
    function = {"l": "lag", "f": "lead", "s": "diff"}[operator]
    distance = "" if periods == 1 else f", {periods}"
    return replace(moved, label=f"{function}({variable.label}{distance})")


def _terms(products: list[_Interaction], budget: Budget) -> list[Term]:
    def term(product: _Interaction) -> Term:
        variables = [operand.variable for operand in product]
        budget.spend(sum(size_of(each.expression) for each in variables), variables[0].place)
        powers = Counter(variables).items()
        return Term(tuple(each if each.categorical else raised(each, n) for each, n in powers))

    return list(dict.fromkeys(map(term, products)))
