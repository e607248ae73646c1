"""The pilot from a few aggregates of the first rows, since no row may come to the driver."""

from dataclasses import replace

from ivframe import tuning
from ivframe.engine.backends.sql.steps import all_known, is_usable
from ivframe.engine.build.pilot import Pilot
from ivframe.engine.expressions.templates import nested, render, select_list
from ivframe.engine.prepare.design import check_level_count
from ivframe.engine.prepare.layout import WEIGHT, Layout
from ivframe.engine.scan.results import Census, check_rounded_key
from ivframe.sources import SqlTable


def pilot_in_sql(table: SqlTable, layout: Layout) -> Pilot:
    """If the first rows are all dropped, the spreads are those of the first that are not."""
    pilot = _of_first_rows(table, layout)
    if pilot.has_rows or pilot.census.rows_read < tuning.SPARK_FIRST_ROWS:
        return pilot
    usable = table.querying(f"SELECT * FROM ({table.query}) WHERE {is_usable(layout)}")
    return replace(pilot, spreads=_of_first_rows(usable, layout).spreads)


def _of_first_rows(table: SqlTable, layout: Layout) -> Pilot:
    values = {v: " OR ".join(masks) or "true" for v, masks in layout.masks_by_value.items()}
    labels = layout.finite | layout.optional | layout.present
    complete = all_known(layout, [*layout.finite, *layout.present])
    masks = ", ".join(f"CASE WHEN is_usable THEN {mask} END" for mask in layout.masks)
    aggregates = {
        "rows_read": "count(*)",
        "usable": "count_if(is_usable)",
        "negative": f"count_if({WEIGHT} < 0 AND {complete})" if layout.is_weighted else "0",
        "patterns": f"count(DISTINCT hash({masks})) FILTER (WHERE is_usable)" if masks else "1",
        **{f"known_{c}": f"count_if({all_known(layout, [c])})" for c in labels},
        **{
            f"distinct_{key}": f"array_length(list(DISTINCT {key}) FILTER (WHERE is_usable))"
            for key in layout.tagged
        },
        **{
            f"spread_{value}": f"percentile_approx({value}, [0e0, 5e-1, 1e0]) "
            f"FILTER (WHERE is_usable AND ({is_own}))"
            for value, is_own in values.items()
        },
        **{f"largest_{key}": f"max(abs({key}))" for key in layout.rounded_keys},
    }
    sql = render(
        "pilot",
        aggregates=select_list(f"{sql} AS {name}" for name, sql in aggregates.items()),
        usable=is_usable(layout),
        prepared=nested(table.query),
        rows=tuning.SPARK_FIRST_ROWS,
    )
    with table.database.journal.scan("first rows", "sql") as scan:
        found = dict(zip(aggregates, table.database.fetch(sql)[0], strict=True))
        scan.rows = found["rows_read"]
    distinct = {key: found[f"distinct_{key}"] for key in layout.tagged}
    for factor in layout.factors:
        check_level_count(factor, distinct[factor.column])
    for key, name in layout.rounded_keys.items():
        check_rounded_key(name, found[f"largest_{key}"])
    missing = (label for column, label in labels.items() if label and not found[f"known_{column}"])
    return Pilot(
        Census(found["rows_read"], found["negative"]),
        has_rows=bool(found["usable"]),
        always_missing=list(dict.fromkeys(missing)),
        distinct=distinct,
        patterns=found["patterns"],
        spreads={v: tuple(found[f"spread_{v}"]) for v in values if found[f"spread_{v}"]},
    )
