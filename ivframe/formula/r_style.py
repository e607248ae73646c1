"""Formulas with `~`: the bracket form and the fixest form."""

from ivframe.formula.expression import Column
from ivframe.formula.model import Draft, Effect, Term, distinct, interactions
from ivframe.formula.tokens import Place, Token, Tokens
from ivframe.formula.variables import parse_call, parse_column, starts_call


def parse_formula(text: str) -> Draft:
    tokens = Tokens(text)
    draft = Draft(dependent=_sum(tokens))
    tokens.expect("~")
    draft.exogenous = _sum(tokens, draft)
    while bar := tokens.accept("|"):
        _part_after_bar(tokens, draft, bar)
    tokens.expect_end("'+' or the end of the formula")
    return draft


def parse_terms(text: str) -> list[Term]:
    """One entry of `exog=`, `endog=` or `instruments=`."""
    tokens = Tokens(text)
    terms = _sum(tokens)
    tokens.expect_end("'+' or the end of the term")
    return terms


def parse_effects(text: str) -> list[Effect]:
    """One entry of `absorb=`."""
    tokens = Tokens(text)
    effects = _effects(tokens)
    tokens.expect_end("'+', '^' or the end of the effects")
    return effects


def _part_after_bar(tokens: Tokens, draft: Draft, bar: Token) -> None:
    if tokens.peek().value == "0" and tokens.peek(1).is_symbol("|"):
        tokens.take()  # fixest's way to say "no fixed effects"
        return
    ahead = depth = 0
    while (token := tokens.peek(ahead)).kind != "end" and (depth or not token.is_symbol("~", "|")):
        depth += token.is_symbol("(") - token.is_symbol(")")
        ahead += 1
    if token.is_symbol("~"):
        _first_stage(tokens, draft, bar)
    elif draft.absorbed:
        raise bar.place.error("List all absorbed effects together, as in y ~ x | firm + year.")
    else:
        draft.absorbed = _effects(tokens)


def _effects(tokens: Tokens) -> list[Effect]:
    effects: list[Effect] = [(_key(tokens),)]
    while joint := tokens.accept("+", "^", ":"):
        effects += [(_key(tokens),) if joint.value == "+" else (*effects.pop(), _key(tokens))]
    return effects


def _key(tokens: Tokens) -> Column:
    first = tokens.peek()
    variable = parse_call(tokens) if starts_call(tokens) else parse_column(tokens)
    column = variable.expression
    if not isinstance(column, Column) or column.shift or tokens.peek().is_symbol("[", "*"):
        raise tokens.since(first).error(
            "An absorbed effect is a column, or a combination such as a^b. Compute anything else "
            "as a column first, and enter varying slopes as regressors, as in C(firm):x."
        )
    return column


def _first_stage(tokens: Tokens, draft: Draft, opening: Token) -> None:
    if draft.endogenous:
        raise opening.place.error(
            "List all endogenous regressors together, as in [d1 + d2 ~ z1 + z2]."
        )
    draft.endogenous = _sum(tokens)
    tokens.expect("~")
    if tokens.peek().value == "1" and tokens.peek(1).is_symbol("+"):
        tokens.take()  # the intercept instruments itself, so naming it changes nothing
        tokens.take()
    draft.instruments = _sum(tokens)


def _sum(tokens: Tokens, draft: Draft | None = None) -> list[Term]:
    """Terms joined by + and -. The main right-hand side has a `draft` to put the rest in."""
    terms: list[Term] = []
    sign = tokens.accept("+", "-")
    while True:
        first = tokens.peek()
        removes = sign is not None and sign.value == "-"
        if draft is not None and first.kind == "number" and first.value in ("0", "1"):
            _set_intercept(draft, (tokens.take().value == "1") != removes, first.place)
        elif draft is not None and not removes and tokens.accept("["):
            _first_stage(tokens, draft, first)
            tokens.expect("]")
        elif removes:
            terms = _without(terms, _product(tokens), tokens.since(first))
        else:
            terms += _product(tokens)
        if tokens.peek().is_symbol("/", "%", "<", ">", "<=", ">=", "==", "!=", "&"):
            raise tokens.peek().place.error(
                "Put arithmetic and comparisons inside I(), as in I(a / b)."
            )
        if not (sign := tokens.accept("+", "-")):
            return distinct(terms, first.place)


def _set_intercept(draft: Draft, wanted: bool, place: Place) -> None:
    if draft.intercept not in (None, wanted):
        raise place.error("The formula both includes and removes the intercept.")
    draft.intercept = wanted


def _without(terms: list[Term], removed: list[Term], place: Place) -> list[Term]:
    if not set(removed) & set(terms):
        raise place.error(
            "'-' removes a term, and this one is not in the model. To subtract, write I(a - b)."
        )
    return [term for term in terms if term not in removed]


def _product(tokens: Tokens) -> list[Term]:
    terms = _interaction(tokens)
    while star := tokens.accept("*"):
        right = _interaction(tokens)
        terms = distinct([*terms, *right, *_crossed(terms, right, star)], star.place)
    return terms


def _interaction(tokens: Tokens) -> list[Term]:
    terms = _power(tokens)
    while colon := tokens.accept(":"):
        terms = _crossed(terms, _power(tokens), colon)
    return terms


def _crossed(left: list[Term], right: list[Term], operator: Token) -> list[Term]:
    if len(left) == 1 and left == right:
        label = left[0].label
        raise operator.place.error(
            f"A term interacted with itself is not its square. Write I({label}^2)."
        )
    return interactions(left, right, operator.place)


def _power(tokens: Tokens) -> list[Term]:
    first = tokens.peek()
    terms = _atom(tokens)
    if not (caret := tokens.accept("^", "**")):
        return terms
    if len(terms) == 1:
        tokens.take()
        place = tokens.since(first)
        raise place.error(f"Outside I(), ^ crosses the terms of a sum. Write I({place.written}).")
    order = tokens.whole_number()
    if order < 1:
        raise caret.place.error("Terms can be crossed only to a positive order.")
    crossed = terms
    for _ in range(min(order, len(terms)) - 1):
        crossed = distinct([*crossed, *interactions(crossed, terms, caret.place)], caret.place)
    return crossed


def _atom(tokens: Tokens) -> list[Term]:
    if tokens.accept("("):
        with tokens.nested():
            terms = _sum(tokens)
        if tokens.peek().is_symbol("~", "="):
            raise tokens.peek().place.error("Instruments go in square brackets, as in [d ~ z].")
        tokens.expect(")")
        return terms
    return [Term((parse_call(tokens) if starts_call(tokens) else parse_column(tokens),))]
