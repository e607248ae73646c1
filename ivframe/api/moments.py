"""Moment tables: one scan for many fits."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TypedDict, Unpack

from ivframe import arguments as checks
from ivframe.api.options import CommonOptions, check_common, covariances
from ivframe.covariance import Cluster
from ivframe.engine import WeightType
from ivframe.engine.moments.dialects import DIALECTS
from ivframe.engine.moments.part import Contents
from ivframe.engine.moments.query import moments_query
from ivframe.engine.moments.source import source_of
from ivframe.engine.moments.summing import summed
from ivframe.engine.prepare.uses import uses_of, with_uses
from ivframe.errors import ArgumentError, OptionError, listing, require_choice
from ivframe.journal import Journal
from ivframe.results.moments import Moments


class _NoOptions(TypedDict):
    """No further options: type checkers refuse one, and at run time it gets a clear error."""


def moments(
    source: object,
    columns: str | Sequence[str],
    *,
    robust: bool = False,
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    weight_type: WeightType = "analytic",
    progress: bool | None = None,
    **unknown: Unpack[_NoOptions],
) -> Moments:
    """Scan once, for a source that serves any linear model on `columns` without the rows.

    A row that lacks any of the columns, the weight or a cluster is dropped.

    Args:
        source: as for `tsls`.
        columns: the names of numeric columns.
        robust: also keep fourth moments, for `vcov="robust"`.
        cluster: one or two columns; also keep the sums of each cluster, for `cluster=`.
        weights, weight_type: as for `tsls`. Every fit on the table has these weights.
        progress: True or False forces the progress bar on or off.
    """
    _refuse("moments", unknown, "progress")
    checks.check_switch("progress", progress, optional=True)
    contents = _contents("moments", columns, robust, cluster, weights, weight_type)
    journal = Journal(progress)
    uses = uses_of(contents.request, numbers=contents.columns)
    table = Moments(
        with_uses(source_of(source), uses, lambda rows: summed(rows, contents, journal))
    )
    journal.raise_warnings()
    return table


def moments_sql(
    table: str | Sequence[str],
    columns: str | Sequence[str],
    *,
    robust: bool = False,
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    weight_type: WeightType = "analytic",
    dialect: str = "duckdb",
    **unknown: Unpack[_NoOptions],
) -> str:
    """One SELECT that builds a moment table in a database, for `Moments.from_frame` to read.

    Args:
        table: the name of a table, view or CTE, as in `"sales"` or `"schema.sales"`. If a part
            has a dot in it, give a list of the parts. Every name is quoted.
        dialect: `"duckdb"`, `"postgres"`, `"bigquery"`, `"databricks"`, `"mysql"`, `"redshift"`,
            `"snowflake"`, `"spark"`, `"trino"` or `"tsql"`.

    The other arguments are those of `moments`.
    """
    _refuse("moments_sql", unknown, "dialect")
    require_choice("dialect", dialect, DIALECTS)
    parts = table.split(".") if isinstance(table, str) else table
    if not (isinstance(parts, list | tuple) and parts and all(isinstance(p, str) for p in parts)):
        raise ArgumentError(
            f"moments_sql takes the name of a table, not a {type(table).__name__}. For data that "
            "Python can read, use iv.moments."
        )
    contents = _contents("moments_sql", columns, robust, cluster, weights, weight_type)
    return moments_query(parts, contents, dialect)


def _refuse(taker: str, unknown: Iterable[str], own: str) -> None:
    known = ["robust", "cluster", "weights", "weight_type", own]
    for name in unknown:
        raise ArgumentError(f"{taker} has no option {name}=. It takes {listing(known)}.")


def _contents(
    taker: str,
    columns: object,
    robust: bool,
    cluster: str | Sequence[str] | None,
    weights: str | None,
    weight_type: WeightType,
) -> Contents:
    options: CommonOptions = {"cluster": cluster, "weights": weights, "weight_type": weight_type}
    check_common(taker, options, [])
    checks.check_switch("robust", robust)
    try:
        names = checks.texts(taker, [columns])
    except ArgumentError:
        raise ArgumentError(
            f"{taker} takes a list of columns' names. Compute any other term as a column first."
        ) from None
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise OptionError(f"columns lists {listing(repeated)} more than once.")
    vcov = covariances(options, "unadjusted").vcov
    clusters = vcov.columns if isinstance(vcov, Cluster) else ()
    return Contents(tuple(names), bool(robust), clusters, weights, weight_type)
