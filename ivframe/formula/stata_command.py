"""What surrounds the variables in a Stata command: its name, `if`, weights and options."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

from ivframe.errors import listing
from ivframe.formula.context import Context
from ivframe.formula.tokens import Token, Tokens, name_in, outside_brackets, written

WEIGHT_TYPES = {
    f"{kind[0]}{ending}": kind
    for kind in ("analytic", "frequency", "probability", "importance")
    for ending in ("w", "weight", "weights")
} | {"w": "analytic", "weight": "analytic"}

_COMMANDS = {
    **dict.fromkeys(["reg", "regr", "regress", "areg", "reghdfe"], "ols"),
    **dict.fromkeys(["ivreg", "ivreg2", "ivreghdfe", "ivregress"], "tsls"),
    **dict.fromkeys(["probit", "ivprobit", "hetprobit"], "probit"),
    **{name: name for name in ("sureg", "suregub", "reg3")},
}
_METHODS = {"2sls": "tsls", "liml": "liml", "gmm": "gmm", "gmm2s": "gmm", "cue": "cue"}
# Each option in Stata's manner, with its shortest abbreviation in capitals.
_SWITCHES = {
    "Robust": {"vcov": "'robust'"},
    "NOConstant": {"intercept": "False"},
    "SMall": {"small": "True"},
    "KEEPSINgletons": {"keep_singletons": "True"},
    "Center": {"center": "True"},
    "Igmm": {"iterate": "True"},
    "ISure": {"iterate": "True"},
    "IREG3": {"iterate": "True"},
    "DFK": {"dfk": "True"},
}
_SETTINGS = ["VCE", "WMATrix", "CLuster", "Absorb", "HET", "ENdog", "EXog", "FULLer", "Level"]
_KERNELS = {"BArtlett": "bartlett", "NWest": "bartlett", "PArzen": "parzen", "QUadratic": "qs"}
_COVARIANCES = {"Robust": "robust", "UNadjusted": "unadjusted", "OLS": "unadjusted"}
_COVARIANCES |= {"OIM": "hessian", "OPG": "opg"}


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


class EquivalentCall:
    """A call as it is put together. `unknown` has the options that have no counterpart."""

    def __init__(self, estimator: str) -> None:
        self._estimator, self._then = estimator, ""
        self._arguments: dict[str, str] = {}
        self.unknown: list[str] = []

    @staticmethod
    def is_command(word: str) -> bool:
        return word in _COMMANDS

    def call(self, model: str, condition: str | None) -> str:
        if "cluster" in self._arguments:  # which Stata lets stand beside robust
            self._arguments.pop("vcov", None)
        where = {} if condition is None else {"where": repr(condition)}
        named = "".join(f", {name}={value}" for name, value in (where | self._arguments).items())
        return f"iv.{self._estimator}(data, {model!r}{named}){self._then}"

    def add_name(self, tokens: list[Token]) -> int:
        """Take the estimator from the command's first words, and return their length in tokens."""
        self._estimator = _COMMANDS[tokens[0].value]
        if tokens[0].value != "ivregress":
            return 1
        length = 3 if written(tokens[1:2]) == "2" else 2  # 2sls is a number and then a name
        self._estimator = _METHODS.get(written(tokens[1:length]), "tsls")
        if self._estimator == "gmm":
            self._arguments["sandwich"] = "True"
        return length

    def add_weights(self, kind: str, column: list[Token]) -> None:
        self._arguments["weights"] = repr(name_in(column))
        if (weight_type := WEIGHT_TYPES[kind.lower()]) != "analytic":
            self._arguments["weight_type"] = repr(weight_type)

    def add_options(self, tokens: list[Token]) -> None:
        starts = [
            i
            for i in outside_brackets(tokens)
            if not tokens[i].is_symbol("(") and not (i and _are_one_word(tokens[i - 1], tokens[i]))
        ]
        for start, stop in pairwise([*starts, len(tokens)]):
            option = tokens[start:stop]
            opening = next((i for i, token in enumerate(option) if token.is_symbol("(")), None)
            word = written(option[:opening])
            if opening is None:
                is_known = word == "," or self._add_switch(word)
            else:
                is_known = self._add_setting(word, written(option[opening + 1 : -1]))
            if not is_known:
                self.unknown.append(written(option))

    def _add_switch(self, word: str) -> bool:
        if switch := _spelled_out(word, _SWITCHES):
            self._arguments |= _SWITCHES[switch]
        elif word in ("2sls", "3sls") and self._estimator == "reg3":
            self._arguments["method"] = repr(word)
        elif word in _METHODS:
            self._estimator = _METHODS[word]
        elif word in ("first", "ffirst"):
            self._then = ".first_stage()"
        else:
            return False
        return True

    def _add_setting(self, word: str, inside: str) -> bool:
        names = inside.replace(",", " ").split()
        option = _spelled_out(word, _SETTINGS)
        if option is None or not names:
            return False
        if option in ("VCE", "WMATrix"):
            return self._add_covariance("vcov" if option == "VCE" else "wmatrix", names)
        if option == "CLuster":
            return self._add_covariance("vcov", ["cluster", *names])
        if option == "Level" and inside.isdigit():
            self._then = self._then or f".tidy(level={int(inside) / 100})"
        elif option == "FULLer" and inside.replace(".", "", 1).isdigit():
            self._estimator, self._arguments["fuller"] = "liml", inside
        elif option in ("Absorb", "HET", "ENdog"):
            terms = [f"C({name[2:]})" if name.startswith("i.") else name for name in names]
            self._arguments[option.lower()] = _one_or_list(names if option == "Absorb" else terms)
        elif option == "EXog":
            self._arguments["instruments"] = _one_or_list(names)
        else:
            return False
        return True

    def _add_covariance(self, argument: str, words: list[str]) -> bool:
        kind, *rest = words
        if _spelled_out(kind, ["CLuster"]) and rest:
            if argument == "vcov":
                self._arguments["cluster"] = _one_or_list(rest)
            else:
                self._arguments[argument] = f"iv.Cluster({', '.join(map(repr, rest))})"
        elif kind == "hac" and len(rest) == 2 and (kernel := _spelled_out(rest[0], _KERNELS)):
            lags = rest[1] if rest[1].isdigit() else "'auto'"
            self._arguments[argument] = f"iv.HAC({lags}, kernel={_KERNELS[kernel]!r})"
            self._arguments["time"] = "..."
        elif not rest and (named := _spelled_out(kind, _COVARIANCES)):
            self._arguments[argument] = repr(_COVARIANCES[named])
        else:
            return False
        return True


def _spelled_out(word: str, options: Iterable[str]) -> str | None:
    """The option that `word` abbreviates."""
    for option in options:
        shortest = option.rstrip("abcdefghijklmnopqrstuvwxyz")
        if option.lower().startswith(word) and len(word) >= len(shortest):
            return option
    return None


def _are_one_word(first: Token, second: Token) -> bool:
    return first.touches(second) and "symbol" not in (first.kind, second.kind)


def _one_or_list(names: list[str]) -> str:
    return repr(names[0] if len(names) == 1 else names)
