"""What surrounds the variables in a Stata command: its name, `if`, weights and options."""

from dataclasses import dataclass

from ivframe.errors import listing
from ivframe.formula.context import Context
from ivframe.formula.stata_options import WEIGHT_TYPES, EquivalentCall
from ivframe.formula.tokens import Token, Tokens, outside_brackets, written


@dataclass(frozen=True)
class Command:
    """The text of the model, and that of the condition after `if`."""

    model: str
    condition: str | None = None


def split_command(text: str, estimator: str, context: Context) -> Command:
    """The parts of `y x if a == 1`. A command's name, weights or options raise with the call."""
    *tokens, _ = whole = Tokens(text).all
    outer = outside_brackets(tokens)
    comma = next((i for i in outer if tokens[i].is_symbol(",")), len(tokens))
    tokens, options = tokens[:comma], tokens[comma:]
    translation = EquivalentCall(estimator)
    weights = _weights(tokens)
    if weights:
        translation.add_weights(tokens[weights.start + 1].value, tokens[weights][3:-1])
        tokens = tokens[: weights.start] + tokens[weights.stop :]
    name_length = translation.add_name(tokens) if _has_name(text, context) else 0
    command = _at_if(tokens[name_length:], context)
    if not (options or weights or name_length):
        return Command(text) if command.condition is None else command
    translation.add_options(options[1:])
    message = "A command's name, weights and options are not part of the model. They are keyword "
    message += f"arguments: {translation.call(command.model, command.condition)}"
    if translation.unknown:
        message += f", and no argument stands for {listing(translation.unknown)}"
    at_fault = options[0] if options else whole[weights.start if weights else 0]
    raise at_fault.place.error(f"{message}.")


def _has_name(text: str, context: Context) -> bool:
    first, *rest = text.split(maxsplit=1) or [""]
    is_column = first in context.columns or (rest and rest[0].startswith("~"))
    return bool(rest) and EquivalentCall.is_command(first) and not is_column


def _weights(tokens: list[Token]) -> slice | None:
    """Where `[aw = w]` is."""
    for start in outside_brackets(tokens):
        inside = tokens[start : start + 4]
        is_clause = len(inside) == 4 and inside[0].is_symbol("[") and inside[2].is_symbol("=")
        if is_clause and inside[1].is_word(*WEIGHT_TYPES):
            ends = (i for i in range(start, len(tokens)) if tokens[i].is_symbol("]"))
            return slice(start, next(ends, len(tokens) - 1) + 1)
    return None


def _at_if(tokens: list[Token], context: Context) -> Command:
    def is_keyword(position: int, word: str) -> bool:
        token = tokens[position]
        is_there = position > 0 and token.kind == "name" and token.value == word
        return is_there and word not in context.columns

    outer = outside_brackets(tokens)
    for position in outer[:-1]:
        if is_keyword(position, "in") and tokens[position + 1].kind == "number":
            raise tokens[position].place.error(
                "The order of the rows is never used, so `in` cannot pick some. Give where= a "
                "condition, or slice the data first."
            )
    start = next((position for position in outer if is_keyword(position, "if")), None)
    if start is None:
        return Command(written(tokens))
    condition = written(tokens[start + 1 :])
    if not condition:
        raise tokens[start].place.error("A condition must follow `if`.")
    if any(token.is_symbol("~") for token in tokens[:start]):
        raise tokens[start].place.error(
            f"`if` belongs to Stata's style. With ~, give where={condition!r}."
        )
    return Command(written(tokens[:start]), condition)
