"""The errors and the warning that ivframe raises."""

import difflib
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import polars as pl

# The share of their letters that two names have in common: more than x1 has with z1.
_NEAR_COLUMN = 0.65


class IvframeError(Exception):
    """The base of every error that ivframe raises."""


class FormulaError(IvframeError):
    """A model or a `where=` condition cannot be read, or names a column that is not there."""


class DataError(IvframeError):
    """The data cannot be read, or cannot support what was asked."""


class EmptyError(DataError):
    """The source has no rows, or `where=` keeps none."""


class TooManyLevelsError(DataError):
    """A factor has more levels than a model can have columns."""


class IdentificationError(IvframeError):
    """The instruments or the rows do not determine the coefficients."""


class TooFewRowsError(DataError, IdentificationError):
    """An equation of a system has no more rows than coefficients."""


class NotApplicableError(IvframeError):
    """A test does not apply to this fit."""


class MissingExtraError(IvframeError, ImportError):
    """An optional dependency is not installed."""


class ConvergenceError(IvframeError):
    """An iteration ended before it converged.

    `last_iterate` maps each term to its last value, and `history` holds the steps taken.
    """

    def __init__(
        self,
        message: str,
        last_iterate: Mapping[str, float] | None = None,
        history: "pl.DataFrame | None" = None,
    ) -> None:
        super().__init__(message)
        self.last_iterate = dict(last_iterate or {})
        self.history = history


class OptionError(IvframeError, ValueError):
    """An option has a value that it does not take, or conflicts with another."""


class ArgumentError(IvframeError, TypeError):
    """An option is unknown, or an argument is the wrong kind of thing."""


class IvframeWarning(UserWarning):
    """The fit went ahead, but not quite as it was asked for."""


def suggestion(name: object, candidates: Iterable[str]) -> str:
    """A sentence that offers the candidate nearest to `name`, or nothing if none is near."""
    by_folded_name = {candidate.casefold().strip(): candidate for candidate in candidates}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded_name, n=1, cutoff=0.5)
    return f" Did you mean {by_folded_name[nearest[0]]!r}?" if nearest else ""


def column_suggestion(name: str, columns: Iterable[str]) -> str:
    """As `suggestion`, but never a column that would make another model: `x` for `1/x` or `x2`."""

    def could_be_meant(column: str) -> bool:
        typed, known = _letters_and_digits(name), _letters_and_digits(column)
        if re.findall(r"\d+", typed) != re.findall(r"\d+", known):
            return False
        if set(re.findall(r"[-+*/^:#()%<>=|&]", name)) - set(column) and typed != known:
            return False
        # More in front or behind, as in lwage or wagesq, names a transform of the column.
        is_derived = known in typed or known.endswith(typed)
        is_near = difflib.SequenceMatcher(None, typed, known).ratio() > _NEAR_COLUMN
        return is_slip_for(typed, known) or (is_near and not is_derived)

    return suggestion(name, filter(could_be_meant, columns))


def is_slip_for(typed: str, known: str) -> bool:
    """Whether they differ only in case, a doubled letter, a plural s or the order of letters."""

    def undoubled(text: str) -> str:
        return re.sub(r"([^\W\d])\1", r"\1", text)

    typed, known = typed.casefold(), known.casefold()
    return (
        undoubled(typed) == undoubled(known)
        or typed == known + "s"
        or sorted(typed) == sorted(known)
    )


def _letters_and_digits(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def listing(names: Iterable[object], most: int = 8) -> str:
    """The first few of `names`, quoted, for a message."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def counted(count: int, noun: str) -> str:
    """`count` with its noun in the right number."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def require_choice(option: str, value: object, choices: Iterable[str]) -> None:
    """Raise unless `value` is one of the words that `option` takes."""
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise OptionError(
            f"{option}={value!r} is not one of {listing(choices)}.{suggestion(value, choices)}"
        )
