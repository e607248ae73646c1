"""Tables as CSV and JSON, for other programs."""

import json
from collections.abc import Sequence

import polars as pl


def as_csv(frame: pl.DataFrame) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""
    return frame.with_columns(pl.col(pl.String).str.replace(r"^([=+\-@\t\r])", "'${1}")).write_csv()


def as_json(
    tidy: pl.DataFrame,
    glance: pl.DataFrame,
    omitted: Sequence[str],
    diagnostics: pl.DataFrame | None,
) -> str:
    """A system's `glance` is a list, with an object for each equation."""
    overall = glance.to_dicts() if "equation" in glance.columns else glance.row(0, named=True)
    document = {"tidy": tidy.to_dicts(), "glance": overall, "omitted": omitted}
    if diagnostics is not None:
        document["diagnostics"] = diagnostics.to_dicts()
    return json.dumps(document, indent=2)
