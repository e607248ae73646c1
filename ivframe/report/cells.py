"""Numbers and names as the text of a table's cells."""

from collections.abc import Mapping, Sequence

import polars as pl

from ivframe.estimators import Test

_MOST_NAMES = 30


def of_any_kind(value: str | float | None) -> str:
    if isinstance(value, str):
        return value
    return f"{value:,}" if isinstance(value, int) else number(value)


def key(value: object) -> str:
    """A group, time or setting. A file's whole numbers are read as floats, but show as whole."""
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e16
    return f"{value:.0f}" if is_whole else str(value)


def number(value: float | None) -> str:
    """Seven digits where a column has room for them, and never fewer than four."""
    if value is None:
        return ""
    if value and not 1e-4 <= abs(value) < 1e8:
        return f"{value:.3e}"
    return f"{value:.{max(0, 7 - len(str(int(abs(value)))) + (abs(value) < 1))}f}"


def fixed(value: float | None, decimals: int) -> str:
    if value is None:
        return ""
    return f"{value:.{decimals}f}" if abs(value) < 1e7 else f"{value:.2e}"


def distribution(test: Test) -> str:
    return f"chi2({test.df})" if test.df_denom is None else f"F({test.df}, {test.df_denom})"


def result(test: Test) -> str:
    return f"{distribution(test)} = {fixed(test.statistic, 3)}, p = {fixed(test.p_value, 4)}"


def names(listed: Sequence[str], between: str = ", ") -> str:
    rest = f" and {len(listed) - _MOST_NAMES:,} more" if len(listed) > _MOST_NAMES else ""
    return between.join(listed[:_MOST_NAMES]) + rest


def given(pairs: Mapping[str, object]) -> list[tuple[str, str]]:
    """The labels that have some text to show."""
    return [(label, text) for label, text in pairs.items() if isinstance(text, str) and text]


def coefficient_header(df: int | None, level: float) -> list[str]:
    letter = "z" if df is None else "t"
    interval = [f"[{100 * level:g}% conf.", "interval]"]
    return ["", "Estimate", "Std. error", letter, f"P>|{letter}|", *interval]


def coefficient_rows(tidy: pl.DataFrame) -> list[list[str]]:
    return [
        [term, number(b), number(se), fixed(z, 2), fixed(p, 3), number(low), number(high)]
        for *_, term, b, se, z, p, low, high in tidy.iter_rows()
    ]
