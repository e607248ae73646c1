"""The table that the fits of `by=` print."""

from collections.abc import Sequence
from itertools import groupby, islice

import polars as pl

from ivframe.engine import Request
from ivframe.errors import counted
from ivframe.report import cells
from ivframe.report.frames import FULL_NAME
from ivframe.report.page import Block, Grid, Page
from ivframe.report.summary import weights_in_words

_GROUPS_PRINTED = 10


def shared_facts(estimator: str, request: Request, covariance: str) -> list[tuple[str, str]]:
    outcomes = dict.fromkeys(model.dependent.label for model in request.models)
    facts = {
        "Estimator": estimator,
        "Dependent variable": ", ".join(outcomes),
        "Standard errors": covariance,
        "Weights": weights_in_words(request),
    }
    return cells.given(facts)


def groups_page(
    tidy: pl.DataFrame,
    by: Sequence[str],
    facts: Sequence[tuple[str, str]],
    counts: tuple[int, int],
    header: Sequence[str],
    notes: Sequence[str],
) -> Page:
    """`counts` are those of the groups fitted, and of all."""
    (fitted, every), width, blocks = counts, len(by), []
    for key, rows in islice(groupby(tidy.iter_rows(), lambda row: row[:width]), _GROUPS_PRINTED):
        own = pl.DataFrame(list(rows), tidy.schema, orient="row")[:, width:]
        blocks.append(Block(cells.coefficient_rows(with_full_names(own)), group_label(by, key)))
    if not blocks:
        notes = [*notes, "The effects alone have no coefficients. glance() describes each fit."]
    elif fitted > _GROUPS_PRINTED:
        notes = [*notes, f"Only the first {_GROUPS_PRINTED} groups are shown. tidy() has them all."]
    return Page(
        title=f"One fit for each {' and '.join(by)}",
        facts=[*facts, ("Fitted", f"{fitted:,} of {counted(every, 'group')}")],
        grids=[Grid(header, blocks)] if blocks else [],
        notes=notes,
    )


def group_label(by: Sequence[str], key: Sequence[object]) -> str:
    return ", ".join(f"{name} = {cells.key(value)}" for name, value in zip(by, key, strict=True))


def with_full_names(tidy: pl.DataFrame) -> pl.DataFrame:
    """Each term as `[equation]term`, if there are equations."""
    if "equation" not in tidy.columns:
        return tidy
    return tidy.with_columns(term=FULL_NAME)
