"""Finds the codes that would merge if they were read as numbers, such as 01 and 1."""

from collections.abc import Iterable
from typing import NamedTuple

import polars as pl

# What a number does not keep: zeros before it, zeros after its decimals, or the letter in 12E3.
_PADDED = r"^[-+]?0\d|[.,]\d*[1-9]0+$|\d[eE]\d"
# Nor does a double keep this many digits.
_LONG, _FEWEST_LONG_BYTES = r"(\d[.,]?){16}", 16
_SHORTENED = r"^\d[.,]\d{1,5}E\+(1[1-9]|[2-9]\d)$"


class Twins(NamedTuple):
    """A set of codes that are one number. If they `share_a_file`, its writer told them apart."""

    codes: list[str]
    share_a_file: bool


class CodeWatch:
    """A check of a key's text, block by block, for two codes that might be one number."""

    def __init__(self, *, is_exact: bool) -> None:
        self._is_exact = is_exact
        self._has_odd = False
        self._widths: set[object] = set()
        self._all_digits = True

    def plain_integers(self, text: pl.Series) -> pl.Series | None:
        """The fast way, if each cell is just its integer, and no odd code may meet one of them."""
        numbers = text.cast(pl.Int64, strict=False)
        if self._has_odd or numbers.null_count() > text.null_count():
            return None
        ends = [str(end) for end in (numbers.min(), numbers.max()) if end is not None]
        # An integer has no spelling shorter than its plain one.
        length = numbers.cast(pl.String).str.len_bytes().sum()
        if length != text.str.len_bytes().sum() or any(len(e) >= _FEWEST_LONG_BYTES for e in ends):
            return None
        self._widths.update(map(len, ends))
        self._all_digits &= all(end.isdigit() for end in ends)
        return numbers

    def suspects(self, text: pl.Series) -> bool:
        lengths = text.str.len_bytes()
        least, most = lengths.min(), lengths.max()
        if not isinstance(most, int):
            return False
        self._widths |= {least, most}
        is_long = most >= _FEWEST_LONG_BYTES and not self._is_exact
        if not self._has_odd:
            self._has_odd = text.str.contains(_odd(is_exact=not is_long)).any()
        # Postal codes and the like are all padded to one width, and so cannot meet.
        self._all_digits &= len(self._widths) == 1 and not is_long
        self._all_digits = self._all_digits and not text.str.contains(r"[^0-9]").any()
        return self._has_odd and not self._all_digits


def find_twins(blocks: Iterable[tuple[str, pl.Series, pl.Series]]) -> Twins | None:
    """Each block is its file's name, its distinct texts, and the numbers that they are."""
    found, compacted = list[pl.DataFrame](), 0
    for file, text, numbers in blocks:
        block = pl.DataFrame({"text": text, "number": numbers}).drop_nulls()
        found.append(block.with_columns(file=pl.lit(file)))
        if sum(each.height for each in found) > 2 * compacted:
            found = [pl.concat(found).unique()]
            compacted = found[0].height
    rows = pl.concat(found)
    # 2, 2.0 and +2 are one code, as are 1.10 and 1,10.
    written = pl.col("text").str.replace(",", ".").str.replace_all(r"^\+|\.0+$", "")
    is_odd = pl.col("text").str.contains(_odd(is_exact=rows["number"].dtype.is_integer()))
    code = pl.when(is_odd).then(written).otherwise(pl.lit(""))
    twins = rows.with_columns(code=code).filter(pl.col("code").n_unique().over("number") > 1)
    if twins.is_empty():
        return None
    together = twins.filter(pl.col("code").n_unique().over("number", "file") > 1)
    shown = together if together.height else twins
    first = shown.filter(pl.col("number") == pl.col("number").min())
    return Twins(first["text"].unique().sort().to_list(), bool(together.height))


def shortened(text: pl.Series) -> str | None:
    """An identifier that a spreadsheet cut to six digits, as in 1.23457E+17."""
    if not text.str.contains("E+", literal=True).any():
        return None
    return next(iter(text.filter(text.str.contains(_SHORTENED)).head(1)), None)


def _odd(*, is_exact: bool) -> str:
    return _PADDED if is_exact else f"{_PADDED}|{_LONG}"
