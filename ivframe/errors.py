"""The errors and the warning that ivframe raises."""

import difflib
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import polars as pl


class IvframeError(Exception):
    """The base of every error that ivframe raises."""


class FormulaError(IvframeError):
    """A model or a `where=` condition cannot be read, or names a column that is not there."""


class DataError(IvframeError):
    """The data cannot be read, or cannot support what was asked."""


class EmptyError(DataError):
    """The source has no rows, or `where=` keeps none."""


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
