"""Tables as CSV and JSON, for other programs."""

import json
from collections.abc import Mapping, Sequence

import polars as pl


def as_csv(frame: pl.DataFrame) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return frame.with_columns(pl.col(pl.String).str.replace(r"^([=+\-@\t\r])", "'${1}")).write_csv()


def as_json(
    tidy: pl.DataFrame, glance: pl.DataFrame, others: Mapping[str, pl.DataFrame | Sequence[str]]
) -> str:
    """A system's `glance` is a list, with an object for each equation, and so is that of groups."""
    is_list = "equation" in glance.columns or "error" in glance.columns
    overall = glance.to_dicts() if is_list else glance.row(0, named=True)
    document: dict[str, object] = {"tidy": tidy.to_dicts(), "glance": overall}
    for name, other in others.items():
        document[name] = other.to_dicts() if isinstance(other, pl.DataFrame) else list(other)
    return json.dumps(document, indent=2, default=str)
