"""Formulas with `~`: the bracket form, fixest's form, and the two parts of R's `ivreg`."""

from collections.abc import Iterable
from itertools import chain

from ivframe.errors import FormulaError
from ivframe.formula.context import Context
from ivframe.formula.effects import read_effects
from ivframe.formula.expansion import TermSet, distinct, products, to_order
from ivframe.formula.model import Draft, Term
from ivframe.formula.places import Place
from ivframe.formula.tokens import Token, Tokens
from ivframe.formula.variables import parse_call, parse_column, starts_call


def parse_formula(text: str, context: Context) -> Draft:
    tokens = Tokens(text, context)
    draft = Draft(dependent=_sum(tokens))
    tokens.expect("~")
    draft.exogenous = _sum(tokens, draft)
    while bar := tokens.accept("|"):
        _part_after_bar(tokens, draft, bar)
    tokens.expect_end("'+' or the end of the formula")
    return draft


def parse_terms(text: str, context: Context) -> list[Term]:
    """One entry of `exog=`, `endog=` or `instruments=`."""
    tokens = Tokens(text, context)
    terms = _sum(tokens)
    tokens.expect_end("'+' or the end of the term")
    return terms


def parse_two_parts(text: str, context: Context) -> Draft | None:
    """`y ~ d + x | z + x` as R's `ivreg` reads it, or None if no term is on both sides of a bar."""
    tokens, right = Tokens(text, context), Draft()
    try:
        left = Draft(dependent=_sum(tokens))
        tokens.expect("~")
        regressors = _sum(tokens, left)
        bar = tokens.expect("|")
        instruments = _sum(tokens, right, dot=regressors)
        tokens.expect_end("'+' or the end of the formula")
    except FormulaError:
        return None
    listed = set(instruments)
    if left.endogenous or right.endogenous or listed.isdisjoint(regressors):
        return None
    has_dot = any(token.is_symbol(".") for token in tokens.all)
    if (left.intercept is False) != (right.intercept is False) and not has_dot:
        raise bar.place.error(
            "The intercept is removed on only one side of the bar. For instruments, remove it on "
            "both, or write [d ~ z]. For fixed effects, give absorb=."
        )
    left.exogenous = [term for term in regressors if term in listed]
    left.endogenous = [term for term in regressors if term not in listed]
    left.instruments = instruments if left.endogenous else []
    return left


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
        raise bar.place.error(
            "List all absorbed effects together, as in y ~ x | firm + year. Instruments go in "
            "square brackets, as in y ~ x + [d ~ z]."
        )
    else:
        draft.absorbed = read_effects(tokens)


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


def _sum(tokens: Tokens, draft: Draft | None = None, dot: list[Term] | None = None) -> list[Term]:
    """Terms joined by + and -. The main right-hand side has a `draft` to put the rest in.

    Among `ivreg`'s instruments, a dot stands for the regressors.
    """
    terms = TermSet(tokens.budget)
    sign = tokens.accept("+", "-")
    while True:
        first = tokens.peek()
        removes = sign is not None and sign.value == "-"
        if draft is not None and first.kind == "number" and first.value in ("0", "1"):
            _set_intercept(draft, (tokens.take().value == "1") != removes, first.place)
        elif draft is not None and not removes and tokens.accept("["):
            _first_stage(tokens, draft, first)
            tokens.expect("]")
        elif dot is not None and not removes and tokens.accept("."):
            terms.add(dot, first.place)
        elif not removes:
            terms.add(_product(tokens), tokens.since(first))
        elif not terms.remove(_product(tokens)):
            raise tokens.since(first).error(
                "'-' removes a term, and this one is not in the model. To subtract, write I(a - b)."
            )
        if tokens.peek().is_symbol("/", "%", "<", ">", "<=", ">=", "==", "!=", "&"):
            raise tokens.peek().place.error(
                "Put arithmetic and comparisons inside I(), as in I(a / b)."
            )
        if not (sign := tokens.accept("+", "-")):
            return terms.as_list()


def _set_intercept(draft: Draft, wanted: bool, place: Place) -> None:
    if draft.intercept not in (None, wanted):
        raise place.error("The formula both includes and removes the intercept.")
    draft.intercept = wanted


def _product(tokens: Tokens) -> list[Term]:
    terms = _interaction(tokens)
    while star := tokens.accept("*"):
        right = _interaction(tokens)
        terms = distinct(
            chain(terms, right, _crossed(terms, right, star)), tokens.budget, star.place
        )
    return terms


def _interaction(tokens: Tokens) -> list[Term]:
    terms = _power(tokens)
    while colon := tokens.accept(":"):
        terms = distinct(_crossed(terms, _power(tokens), colon), tokens.budget, colon.place)
    return terms


def _crossed(left: list[Term], right: list[Term], operator: Token) -> Iterable[Term]:
    if len(left) == 1 and left == right:
        label = left[0].label
        raise operator.place.error(
            f"A term interacted with itself is not its square. Write I({label}^2)."
        )
    return products(left, right)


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
    return to_order(terms, order, tokens.budget, caret.place)


def _atom(tokens: Tokens) -> list[Term]:
    if tokens.accept("("):
        with tokens.nested():
            terms = _sum(tokens)
        if tokens.peek().is_symbol("~", "="):
            raise tokens.peek().place.error("Instruments go in square brackets, as in [d ~ z].")
        tokens.expect(")")
        return terms
    return parse_call(tokens) if starts_call(tokens) else [Term((parse_column(tokens),))]
