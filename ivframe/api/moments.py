"""Moment tables: one scan for many fits."""

from collections import Counter
from collections.abc import Sequence

from ivframe import options as checks
from ivframe.covariance import Cluster
from ivframe.engine import WeightType
from ivframe.engine.moments.part import Contents
from ivframe.engine.moments.source import source_of
from ivframe.engine.moments.summing import summed
from ivframe.errors import ArgumentError, OptionError, listing
from ivframe.journal import Journal
from ivframe.options import CommonOptions
from ivframe.results.moments import Moments


def moments(
    source: object,
    columns: str | Sequence[str],
    *,
    robust: bool = False,
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    weight_type: WeightType = "analytic",
    progress: bool | None = None,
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
    checks.check_switch("progress", progress, optional=True)
    contents = _contents("moments", columns, robust, cluster, weights, weight_type)
    journal = Journal(progress)
    table = Moments(summed(source_of(source), contents, journal))
    journal.raise_warnings()
    return table


def _contents(
    taker: str,
    columns: object,
    robust: bool,
    cluster: str | Sequence[str] | None,
    weights: str | None,
    weight_type: WeightType,
) -> Contents:
    options: CommonOptions = {"cluster": cluster, "weights": weights, "weight_type": weight_type}
    checks.check_common(taker, options, [])
    checks.check_switch("robust", robust)
    try:
        names = checks.texts(taker, [columns])
    except ArgumentError:
        raise ArgumentError(
            f"{taker} takes a list of columns' names. Compute any other term as a column first."
        ) from None
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise OptionError(f"columns lists {listing(repeated)} more than once.")
    vcov = checks.covariances(options, "unadjusted").vcov
    clusters = vcov.columns if isinstance(vcov, Cluster) else ()
    return Contents(tuple(names), bool(robust), clusters, weights, weight_type)
