"""The names of a fit's coefficients, and how they are read from a hypothesis."""

import re
from dataclasses import dataclass
from functools import cached_property

from ivframe.errors import FormulaError, listing, suggestion
from ivframe.formula.expression import Column
from ivframe.formula.functions import TRANSFORMS
from ivframe.formula.places import Place
from ivframe.formula.tokens import Tokens, name_in

_INTERCEPT = "Intercept"
_EQUATION_THEN_TERM = re.compile(r"(?:\[(?P<equation>.*?)\])?\s*(?P<term>.*)", re.DOTALL)
_FACTOR = re.compile(r"(?:C|\bfactor|\bi)\(([^)]{1,1000})\)|\bi\.(\w+)")


@dataclass(frozen=True)
class Name:
    """One coefficient's name. `group` is the formula's term: `region` for `region[2]`."""

    term: str
    group: str
    equation: str | None = None

    def __str__(self) -> str:
        return self.term if self.equation is None else f"[{self.equation}]{self.term}"


@dataclass(frozen=True)
class Names:
    """The names of a fit's coefficients, and of the columns that it omitted."""

    all: list[Name]
    omitted: list[Name]

    @cached_property
    def positions(self) -> dict[str, int]:
        return {str(name): position for position, name in enumerate(self.all)}

    @cached_property
    def _by_spelling(self) -> dict[str, list[Name]]:
        found: dict[str, list[Name]] = {}
        for name in self.all:
            for spelling in {name.term, str(name)}:
                found.setdefault(spelling, []).append(name)
        return found

    def whole(self, text: str) -> list[str]:
        """The coefficients that all of `text` names: a term, a factor or an equation's slopes.

        A term without its equation stands for that term in every equation.
        """
        text = text.strip()
        if text in self.positions:
            return [text]
        parts = _EQUATION_THEN_TERM.fullmatch(text)
        assert parts
        equation, term = parts["equation"] and _unquoted(parts["equation"]), parts["term"]
        names = [name for name in self.all if equation in (None, name.equation)]
        if equation and not term:
            return [str(name) for name in names if name.term != _INTERCEPT]
        group = _unquoted(_FACTOR.sub(lambda factor: factor[1] or factor[2], term))
        found = self._named(equation, _unquoted(term))
        return [str(name) for name in found or [name for name in names if name.group == group]]

    def read(self, tokens: Tokens) -> Column | None:
        """The coefficient at the cursor, or None at a number or a function."""
        first = tokens.peek()
        equation = name_in(tokens.take_enclosed()) if first.is_symbol("[") else None
        token, following = tokens.peek(), tokens.peek(1)
        if token.kind not in ("name", "quoted"):
            if equation is None:
                return None
            raise tokens.unexpected("a term of that equation")
        if token.kind == "name" and following.is_symbol("("):
            term = token.place.to(tokens.peek(tokens.closing(1)).place).written
            if equation is None and not self._is_term_not_function(term, tokens):
                return None
            tokens.take()
            tokens.take_enclosed()
        elif following.is_symbol("["):
            tokens.take()
            inside = name_in(tokens.take_enclosed())
            term = inside if token.value == "_b" else f"{token.value}[{inside}]"
            if token.value == "_b" and equation is None and not self._named(None, term):
                equation, term = term.split(":", 1) if ":" in term else (None, term)
        else:
            term = tokens.take().value
        place = tokens.since(first)
        return Column(self._only(equation, term, place), place=place)

    def _named(self, equation: str | None, term: str) -> list[Name]:
        found = [n for n in self._by_spelling.get(term, []) if equation in (None, n.equation)]
        return found or (self._named(equation, _INTERCEPT) if term == "_cons" else [])

    def _is_term_not_function(self, written: str, tokens: Tokens) -> bool:
        function, argument = written[:-1].split("(", 1)
        if not self._named(None, written):
            return False
        if function in TRANSFORMS and self._named(None, argument):
            raise tokens.peek().place.error(
                f"{written} is a term of the model, and so is {argument}. Write `{written}` for "
                f"that term's coefficient, or {function}(`{argument}`) for a function of the other."
            )
        return True

    def _only(self, equation: str | None, term: str, place: Place) -> str:
        found = [str(name) for name in self._named(equation, term)]
        if len(found) > 1:
            raise place.error(f"{term!r} is in several equations. Name one, as in {found[0]}.")
        if not found:
            raise self._unknown(equation, term, place)
        return found[0]

    def _unknown(self, equation: str | None, term: str, place: Place) -> FormulaError:
        equations = list(dict.fromkeys(n.equation for n in self.all if n.equation is not None))
        if equation is not None and equation not in equations:
            hint = suggestion(equation, equations) or f" There are {listing(equations)}."
            hint = hint if equations else " This fit has one equation: give the term alone."
            return place.error(f"There is no equation {equation!r}.{hint}")
        asked = str(Name(term, term, equation))
        if any(asked in (name.term, str(name)) for name in self.omitted):
            return place.error(f"{asked!r} was omitted as collinear, so it has no coefficient.")
        own = [name for name in self.all if equation in (None, name.equation)]
        if levels := [str(name) for name in own if name.group == term]:
            return place.error(
                f"{term!r} has a coefficient for each level: {listing(levels)}. Name one, or give "
                "the factor alone to test them all."
            )
        hint = suggestion(term, [name.term for name in own])
        hint = hint or f" There are {listing(map(str, own), most=12)}."
        return place.error(f"There is no coefficient {asked!r}.{hint}")


def _unquoted(text: str) -> str:
    is_quoted = re.fullmatch(r"`(?:[^`]|``)*`", text)
    return text[1:-1].replace("``", "`") if is_quoted else text
