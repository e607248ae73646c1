"""A page of results, described once for every way of setting it."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape


@dataclass(frozen=True)
class Block:
    """A run of a table's rows, under a title of their own if they have one."""

    rows: Sequence[Sequence[str]]
    title: str = ""


@dataclass(frozen=True)
class Grid:
    """A table. Its first `text_columns` are set flush left, and the rest as numbers."""

    header: Sequence[str]
    blocks: Sequence[Block]
    text_columns: int = 1


@dataclass(frozen=True)
class Page:
    """A page of results: its title, the facts and figures at its top, its tables and notes."""

    title: str
    grids: Sequence[Grid]
    facts: Sequence[tuple[str, str]] = ()
    figures: Sequence[tuple[str, str]] = ()
    footer: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()
    listings: Sequence[tuple[str, str]] = ()


def printable(text: str) -> str:
    """Control characters spelled out, so that a name cannot steer the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def escaped(text: str) -> str:
    return escape(printable(text))
