"""The user's word on what cannot be guessed about some files."""

import shlex
from dataclasses import dataclass, replace
from typing import Any

_MOST_PATHS_SHOWN = 3


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `iv.read`. None leaves a choice to the reader."""

    paths: tuple[str, ...]
    missing: tuple[str, ...] | None = None
    day_first: bool | None = None
    sheet: str | None = None
    header_row: int | None = None

    @property
    def given(self) -> dict[str, Any]:
        options = {**vars(self), "paths": None}
        return {name: value for name, value in options.items() if value is not None}

    @property
    def missing_numbers(self) -> list[float]:
        """The numbers among `missing`, which stand for themselves however they are written."""
        numbers = []
        for mark in self.missing or ():
            try:
                numbers.append(float(mark))
            except ValueError:
                continue
        return numbers

    def call(self) -> str:
        """The call of `iv.read` that gives these options."""
        paths = repr(self.paths[0] if len(self.paths) == 1 else list(self.paths))
        options = (
            f"{name}={list(value) if name == 'missing' else value!r}"
            for name, value in self.given.items()
        )
        shown = paths if len(self.paths) <= _MOST_PATHS_SHOWN else "paths"
        return f"iv.read({', '.join([shown, *options])})"

    def remedy(self, **change: Any) -> str:
        """What to type for one option to change, in Python and on the command line."""
        ((name, value),) = change.items()
        flag = f"--{'no-' * (value is False)}{name.replace('_', '-')}"
        if not isinstance(value, bool):
            words = map(str, (value or [""]) if name == "missing" else [value])
            quoted = list(map(shlex.quote, words))
            # Without the sign, a value that begins with a hyphen would be taken for a flag.
            flag = " ".join(f"{flag}{'=' if w.startswith('-') else ' '}{w}" for w in quoted)
        return f"{replace(self, **change).call()} (or {flag})"


class Files:
    """Files and how to read them, as `iv.read` gives them. It is a source wherever a path is."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options

    def __repr__(self) -> str:
        return self._options.call()
