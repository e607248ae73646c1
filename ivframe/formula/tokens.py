"""Splits formula text into tokens that remember where they stood."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, cast

from ivframe.errors import FormulaError
from ivframe.formula.context import Context
from ivframe.formula.limits import MAX_NESTING, check_length
from ivframe.formula.places import Place

TokenKind = Literal["name", "quoted", "number", "text", "symbol", "end"]

_PATTERN = r"""
    (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
  | (?P<name>[^\W\d]{rest}*)
  | (?P<quoted>`(?:[^`]|``)*`)
  | (?P<text>'(?:[^']|'')*'|"(?:[^"]|"")*")
  | (?P<symbol>\*\*|==|!=|<>|~=|<=|>=|&&|\|\||\#\#|%in%|[-+*/%^:~|&!<>=,.?\#()\[\]])
"""
_WITH_DOTTED_NAMES = re.compile(_PATTERN.format(rest=r"[\w.]"), re.VERBOSE)
_WITH_PLAIN_NAMES = re.compile(_PATTERN.format(rest=r"\w"), re.VERBOSE)
# As in Stata, the rest of the line is a comment.
CONTINUATION = re.compile(r"///[^\n]*\n|///\s*$")


@dataclass(frozen=True)
class Token:
    """One name, number, string or symbol, with its place in the text."""

    kind: TokenKind
    value: str
    place: Place

    def is_symbol(self, *symbols: str) -> bool:
        return self.kind == "symbol" and self.value in symbols

    def is_word(self, *words: str) -> bool:
        """Whether it is one of these keywords, in any case."""
        return self.kind == "name" and self.value.lower() in words

    def touches(self, following: "Token") -> bool:
        return self.place.end == following.place.start


class Tokens:
    """A cursor over the tokens of one text. In a condition, a single = compares."""

    def __init__(
        self,
        source: str,
        context: Context | None = None,
        *,
        dotted_names: bool = True,
        is_condition: bool = False,
    ) -> None:
        check_length(source)
        if half := re.search(r"[\ud800-\udfff]", source):
            raise FormulaError(f"{half.group()!r} is not a character. Check the text's encoding.")
        self.context, self.is_condition = context or Context(), is_condition
        self.budget = self.context.budget
        self.budget.spend(len(source), Place(source, 0, len(source)))
        self.all = list(_tokens(source, dotted_names))
        self._position = 0
        self._nesting = 0

    def peek(self, ahead: int = 0) -> Token:
        return self.all[min(self._position + ahead, len(self.all) - 1)]

    def take(self) -> Token:
        token = self.peek()
        self._position += token.kind != "end"
        return token

    def accept(self, *symbols: str) -> Token | None:
        return self.take() if self.peek().is_symbol(*symbols) else None

    def accept_word(self, word: str) -> Token | None:
        return self.take() if self.peek().is_word(word) else None

    def expect(self, symbol: str) -> Token:
        if not self.peek().is_symbol(symbol):
            raise self.unexpected(repr(symbol))
        return self.take()

    def expect_end(self, wanted: str) -> None:
        if self.peek().kind != "end":
            raise self.unexpected(wanted)

    def whole_number(self) -> int:
        """The next token as a signed integer."""
        sign = -1 if self.accept("-") else 1
        token = self.peek()
        if token.kind != "number" or not token.value.isdigit() or len(token.value) > 9:
            raise self.unexpected("a whole number")
        return sign * int(self.take().value)

    def closing(self, ahead: int = 0) -> int:
        """How far ahead the bracket or parenthesis that opens `ahead` is closed."""
        opening, depth = self.peek(ahead), 0
        while (token := self.peek(ahead)).kind != "end":
            depth += token.is_symbol("(", "[") - token.is_symbol(")", "]")
            if not depth:
                return ahead
            ahead += 1
        raise opening.place.error(f"This {opening.value} is never closed.")

    def take_enclosed(self) -> list[Token]:
        """The tokens between the bracket or parenthesis at the cursor and its partner."""
        _, *inner, _ = (self.take() for _ in range(self.closing() + 1))
        return inner

    def since(self, first: Token) -> Place:
        """The text from `first` to the token last taken."""
        return first.place.to(self.all[self._position - 1].place)

    def unexpected(self, wanted: str) -> FormulaError:
        token = self.peek()
        found = "the text ends" if token.kind == "end" else f"found {token.place.written!r}"
        return token.place.error(f"Expected {wanted}, but {found}.")

    @contextmanager
    def nested(self) -> Iterator[None]:
        """Count one level of recursion, so that deep nesting is refused and cannot crash."""
        self._nesting += 1
        if self._nesting > MAX_NESTING:
            raise self.peek().place.error(
                f"This nests more than {MAX_NESTING} levels deep, the limit."
            )
        yield
        self._nesting -= 1


def written(tokens: list[Token]) -> str:
    """The text from the first of `tokens` to the last."""
    return tokens[0].place.to(tokens[-1].place).written if tokens else ""


def outside_brackets(tokens: list[Token]) -> list[int]:
    """The positions of the tokens that no bracket or parenthesis encloses."""
    positions, depth = [], 0
    for position, token in enumerate(tokens):
        positions += [] if depth else [position]
        depth += token.is_symbol("(", "[") - token.is_symbol(")", "]")
    return positions


def quoted_name(name: str) -> str:
    """A column's name as it must be typed in a formula."""
    is_plain = re.fullmatch(r"[^\W\d]\w*", name) and name.lower() not in ("true", "false", "not")
    return name if is_plain else "`" + name.replace("`", "``") + "`"


def name_in(tokens: list[Token]) -> str:
    """As `written`, but a name that stands alone loses its backticks."""
    return tokens[0].value if len(tokens) == 1 else written(tokens)


def _next_line(source: str, position: int) -> int:
    if found := CONTINUATION.match(source, position):
        return found.end()
    raise Place(source, position, position + 3).error(
        "/// continues on the next line, and there is none. Remove it, or break the line after it."
    )


@lru_cache(maxsize=2)  # a model's text is read several times, to tell its style
def _tokens(source: str, dotted_names: bool) -> tuple[Token, ...]:
    return tuple(_split(source, _WITH_DOTTED_NAMES if dotted_names else _WITH_PLAIN_NAMES))


def _split(source: str, pattern: re.Pattern[str]) -> Iterator[Token]:
    position = 0
    while position < len(source):
        character = source[position]
        if character.isspace():
            position += 1
            continue
        if source.startswith("///", position):
            position = _next_line(source, position)
            continue
        match = pattern.match(source, position)
        if match is None:
            problem = (
                f"This {character} is never closed."
                if character in "`'\""
                else f"{character!r} has no meaning here. Put an unusual name in `backticks`."
            )
            raise Place(source, position, position + 1).error(problem)
        kind, value = cast(TokenKind, match.lastgroup), match.group()
        if kind in ("quoted", "text"):
            value = value[1:-1].replace(character * 2, character)
        yield Token(kind, value, Place(source, position, match.end()))
        position = match.end()
    yield Token("end", "", Place(source, position, position))
