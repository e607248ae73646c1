"""The SELECT that builds a moment table in the user's own database."""

import math
from collections.abc import Iterable, Mapping, Sequence

import polars as pl

from ivframe.engine.expressions.templates import render
from ivframe.engine.moments import format_1
from ivframe.engine.moments.dialects import (
    KEYS,
    as_double,
    as_key,
    as_label,
    literal,
    quoted,
    translated,
)
from ivframe.engine.moments.part import Contents
from ivframe.errors import OptionError

# In one list of a SELECT. The tightest engines take 1,024 (SQL Server), 1,600 (Redshift) and
# 1,664 (PostgreSQL), so further sums go to another branch of a UNION.
_MOST_SELECTED = 1_000
_MOST_SUMS = 20_000
_LARGEST_DOUBLE = "1.7976931348623157e308"


def moments_query(table: Sequence[str], contents: Contents, dialect: str) -> str:
    _check_size(contents)
    numbers = {f"x{i}": name for i, name in enumerate(contents.columns, 1)}
    keys = dict(zip(KEYS, contents.clusters, strict=False))
    weight = "CAST(1 AS DOUBLE)"
    if contents.weights is not None:
        weight = as_double(contents.weights, dialect)
    doubles = {"w": weight, **{x: as_double(name, dialect) for x, name in numbers.items()}}
    # NaN fails this test whether an engine orders it last or not at all.
    checks = [f"abs({x}) <= {_LARGEST_DOUBLE}" for x in doubles]
    checks += [f"{key} IS NOT NULL" for key in keys]
    counted, conditions = zip(*_counts(contents, numbers), strict=True)
    counts = {f"n{n}": f"count(CASE WHEN {c} THEN 1 END)" for n, c in enumerate(conditions)}

    description = pl.concat([*counted, format_1.description(contents)])
    values = [*(f"CAST({count} AS DOUBLE)" for count in counts), *(f"c{x}" for x in numbers)]
    branches = [_unpivoted("iv_census", description, values, {})]
    drifts, sums = format_1.drift_slots(contents), format_1.sum_slots(contents)
    if contents.robust and dialect == "postgres":
        branches += _sums(drifts, contents) + [_sums_by_pair(each, contents) for each in sums]
    else:
        branches += _sums(pl.concat([drifts, *sums]), contents)
    if keys:
        labels = (as_label(key, dialect) for key in keys)
        fields = dict(zip(format_1.LABELS, labels, strict=False))
        branches += _sums(format_1.cluster_slots(contents), contents, list(keys), fields)

    sql = render(
        "moments",
        table=".".join(map(quoted, table)),
        doubles=_named(doubles | {key: as_key(name, dialect) for key, name in keys.items()}),
        complete=" AND ".join(checks),
        counts=_named(counts),
        centres=", ".join(render("moments_centre", x=x) for x in numbers),
        centred=", ".join(["weight", *keys, *(f"{x} - c{x} AS d{x}" for x in numbers)]),
        branches=" UNION ALL ".join(branches),
        complaints=", ".join(map(literal, format_1.COMPLAINTS)),
        version=format_1.VERSION,
    )
    return translated(sql, dialect)


def _check_size(contents: Contents) -> None:
    degree = 4 if contents.robust else 2
    count = math.comb(len(contents.columns) + degree, degree) * (contents.weight_powers or 1)
    if count > _MOST_SUMS:
        raise OptionError(
            f"These {len(contents.columns):,} columns need {count:,} sums, and one query takes at "
            f"most {_MOST_SUMS:,}. List fewer, or use iv.moments."
        )


def _counts(contents: Contents, numbers: Mapping[str, str]) -> list[tuple[pl.DataFrame, str]]:
    """The slots that count rows, each with the condition on them."""
    counts, doubles = {"rows": "weight IS NOT NULL", "dropped": "weight IS NULL"}, dict(numbers)
    if contents.weights:
        counts[format_1.NEGATIVE] = "is_complete = 1 AND w < 0"
        doubles |= {} if contents.weights in contents.columns else {"w": contents.weights}
    if contents.weight_type == "frequency":
        counts[format_1.FRACTIONAL] = "weight <> floor(weight)"
    return [(format_1.slots(kind), condition) for kind, condition in counts.items()] + [
        # Where NaN is ordered last, it is also equal to its negative.
        (format_1.slots(format_1.INFINITE, name), f"abs({x}) > {_LARGEST_DOUBLE} AND {x} <> -{x}")
        for x, name in doubles.items()
    ]


def _sums(
    slots: pl.DataFrame,
    contents: Contents,
    keys: Sequence[str] = (),
    fields: Mapping[str, str] | None = None,
) -> list[str]:
    """The branches for these slots, within each value of the `keys`, which give some `fields`."""
    branches = []
    for some in slots.iter_slices(_MOST_SELECTED):
        each = some["kind", *format_1.INDICES].iter_rows()
        sums = [_aggregate(kind, _weights(kind, contents), indices) for kind, *indices in each]
        branches.append(_branch("iv_centred", some, sums, keys, fields or {}))
    return branches


def _sums_by_pair(slots: pl.DataFrame, contents: Contents) -> str:
    """The same fourth moments from few aggregates, at twice the work for each row.

    PostgreSQL compiles each aggregate of a costly query, which for 12 columns would take minutes.
    """
    kind, second = slots["kind"][0], slots.with_columns(i=0, j=0).unique(maintain_order=True)
    pairs = second["k", "l"].rows()
    rows = render(
        "moments_by_pair",
        weight=" * ".join(_weights(kind, contents)) or "weight",
        choices=" ".join(f"WHEN {i} THEN dx{i}" for i in range(1, contents.width)),
        pairs=_values(pairs),
    )
    sums = [_aggregate(kind, ["pair"], pair) for pair in pairs]
    return _branch(rows, second, sums, ["i", "j"], {"i": "i", "j": "j"})


def _weights(kind: str, contents: Contents) -> list[str]:
    return ["weight"] * (1 + (kind == format_1.SUMS[1])) if contents.weights else []


def _aggregate(kind: str, factors: Sequence[str], columns: Sequence[int]) -> str:
    product = " * ".join([*factors, *(f"dx{i}" for i in columns if i)]) or "weight"
    if kind != format_1.DRIFT:
        return f"sum({product})"
    # Tripled terms are rounded differently as they are added up, unless they are whole numbers.
    return f"abs(sum(3 * {product}) / nullif(3 * sum({product}), 0) - 1)"


def _branch(
    rows: str,
    slots: pl.DataFrame,
    sums: Sequence[str],
    keys: Sequence[str],
    fields: Mapping[str, str],
) -> str:
    named = {f"s{n}": aggregate for n, aggregate in enumerate(sums)}
    grouped = f" GROUP BY {', '.join(keys)}" if keys else ""
    totals = f"(SELECT {', '.join([*keys, _named(named)])} FROM {rows}{grouped}) AS totals"
    return _unpivoted(totals, slots, list(named), fields)


def _unpivoted(
    totals: str, slots: pl.DataFrame, values: Sequence[str], fields: Mapping[str, str]
) -> str:
    """A row for each slot. What the slots share is written once, and any without a value has 0."""
    varying = [name for name in format_1.SLOT if slots[name].n_unique() > 1]
    own = {name: name if name in varying else literal(slots[name][0]) for name in format_1.SLOT}
    return render(
        "moments_branch",
        fields=_named({**own, **fields}),
        values=" ".join(f"WHEN {n} THEN {value}" for n, value in enumerate(values)),
        totals=totals,
        slots=_values(slots.with_row_index()["index", *varying].iter_rows()),
        names=", ".join(["slot", *varying]),
    )


def _named(expressions: Mapping[str, str]) -> str:
    return ", ".join(
        sql if sql == name else f"{sql} AS {name}" for name, sql in expressions.items()
    )


def _values(rows: Iterable[Iterable[str | int]]) -> str:
    return ", ".join(f"({', '.join(map(literal, row))})" for row in rows)
