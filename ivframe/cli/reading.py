"""The flags that say how to read SOURCE."""

from typing import Any

from ivframe.api import read
from ivframe.cli.flags import flag_of
from ivframe.errors import OptionError

_FLAGS = ("missing", "day_first", "sheet", "header_row")


def with_source_read(options: dict[str, Any]) -> dict[str, Any]:
    """The options, with those of `iv.read` folded into the source."""
    given = {name: options[name] for name in _FLAGS if name in options}
    if not given:
        return options
    if "database" in options:
        raise OptionError(
            f"{flag_of(next(iter(given)))} is for files, and does not go with --database."
        )
    others = {name: value for name, value in options.items() if name not in given}
    return {**others, "source": read(options["source"], **given)}
