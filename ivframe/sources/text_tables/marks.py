"""The marks that stand in place of a missing number, and the flags that follow a number."""

from itertools import product

import polars as pl

from ivframe.errors import listing
from ivframe.sources.read_options import ReadOptions
from ivframe.sources.text_tables.remarks import Remarks
from ivframe.sources.text_tables.spellings import FLAG_LETTERS, FLAGGED, MISSING, stripped, without

_WORDS = "-- --- n/a n.a. n.a na null nat <na> (null) [null] missing n.d. n/d k.a. #na"
_EXCEL_ERRORS = (
    "#N/A #DIV/0! #VALUE! #REF! #NAME? #NUM! #NULL! #SPILL! #CALC! #FIELD! #BLOCKED! #CONNECT! "
    "#BUSY! #UNKNOWN! #PYTHON! #EXTERNAL! #GETTING_DATA #ERROR! "
    # As German, French and Spanish versions write them to a CSV.
    "#NV #WERT! #BEZUG! #ZAHL! #VALEUR! #NOMBRE! #NOM? #N/D #¡DIV/0! #¡VALOR! #¡REF! #¡NUM!"
)
_FLAGS = [*FLAG_LETTERS, *map("".join, product(FLAG_LETTERS, repeat=2))]
_MAYBE_ZERO = ("-", "\u2013", "\u2014", "none", "None", "NONE")
MARKS = frozenset(
    [
        *("..", "...", "\u2026", ":", "?", "\\N", "NaT", *_MAYBE_ZERO, *_EXCEL_ERRORS.split()),
        *(case(word) for word in _WORDS.split() for case in (str.lower, str.upper, str.title)),
        *(f": {flag}" for flag in _FLAGS),
    ]
).difference(MISSING)
_REGIONS = ("EMEA", "APAC", "LATAM")


class Marks:
    """The marks of missing values in one column's text, which it takes out and remarks on."""

    def __init__(self, name: str, options: ReadOptions, remarks: Remarks) -> None:
        self._name, self._options, self._remarks = name, options, remarks
        self._given = options.missing or ()
        self._seen: set[str] = set()

    @property
    def has_seen_any(self) -> bool:
        return bool(self._seen)

    def among_values(self, text: pl.Series, *, is_number: bool) -> pl.Series:
        """For numbers or dates. In a key, a mark other than NA is a level."""
        text = stripped(text)
        if not is_number:
            return without(text, [*MISSING, *self._given])
        is_missing = text.is_in([*MISSING, *self._given, *MARKS])
        if not is_missing.any():
            return text
        self._seen |= MARKS.intersection(text.filter(is_missing).unique()).difference(self._given)
        return text.set(is_missing, None)

    def among_words(self, text: pl.Series) -> pl.Series:
        """Only here does `missing=` take the place of NA and the full stop."""
        return without(text, MISSING if self._options.missing is None else ["", *self._given])

    def without_flags(self, text: pl.Series) -> pl.Series:
        return text.str.replace(FLAGGED, "${1}")

    def flagged(self, text: pl.Series) -> str | None:
        """The first number that has a flag."""
        return next(iter(text.filter(text.str.contains(FLAGGED)).head(1)), None)

    def remark_on_values(self) -> None:
        if clear := sorted(self._seen.difference(_MAYBE_ZERO)):
            self._remarks.note("marks", f"In {self._name!r}, read {listing(clear)} as missing.")
        if unclear := sorted(self._seen.intersection(_MAYBE_ZERO)):
            self._remarks.warn(
                "maybe zero",
                f"In {self._name!r}, read {listing(unclear)} as missing, although it may stand for "
                f"zero. If so, write 0. If not, say so with {self.remedy(*unclear)}.",
            )

    def remark_on_words(self, text: pl.Series, *, are_codes: bool) -> None:
        """NA is also Namibia, and North America."""
        is_level = self._options.missing is not None and "NA" not in self._given
        is_doubtful = are_codes and self._options.missing is None
        if not ((is_level or is_doubtful) and (text == "NA").any()):
            return
        if is_level:
            self._remarks.note("NA", f"In {self._name!r}, 'NA' is a value: missing= lacks it.")
        else:
            self._remarks.warn(
                "NA",
                f"In {self._name!r}, 'NA' was read as missing, although the other values are codes "
                f"like it. If it is one, as for Namibia, use {self._options.remedy(missing=())}. "
                f"If it is missing, say so with {self._options.remedy(missing=('NA',))}.",
            )

    def remedy(self, *marks: str) -> str:
        """What to type for these to be missing as well."""
        before = MISSING[1:] if self._options.missing is None else self._given
        return self._options.remedy(missing=(*before, *marks))


def are_short_codes(distinct: pl.Series) -> bool:
    """Whether NA could be one of these."""
    is_short = distinct.str.contains(r"^[A-Z]{2}$")
    return 2 * is_short.sum() > distinct.len() or distinct.is_in(_REGIONS).any()
