"""Altair charts of results. Fields have the library's own names, so a user's text is only data."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import polars as pl

from ivframe.errors import MissingExtraError, NotApplicableError

if TYPE_CHECKING:
    import altair

Chart: TypeAlias = "altair.LayerChart | altair.FacetChart"

_SIZE = {"width": 460, "height": 260}
_MOST_HEIGHT = 600
_MOST_ROWS = 5_000
_DASHED = {"strokeDash": [4, 4], "color": "#888"}


def slopes(tidy: pl.DataFrame) -> pl.DataFrame:
    """The intercept is left out unless it is all there is, since its size hides the rest."""
    if tidy.is_empty():
        raise NotApplicableError("Effects alone have no coefficient to plot. See fixed_effects().")
    rows = tidy.filter(pl.col("term") != "Intercept")
    return tidy if rows.is_empty() else rows


def coefficients(tidy: pl.DataFrame, level: float) -> Chart:
    keys = [name for name in ("model", "equation") if name in tidy.columns]
    series = pl.concat_str(keys, separator=": ", ignore_nulls=True) if keys else pl.lit("")
    return intervals(slopes(tidy).with_columns(series=series), _interval_title(level))


def intervals(rows: pl.DataFrame, title: str) -> Chart:
    """A point and a bar for each `term`, in a colour for each `series`."""
    alt, count = _altair(), rows["series"].n_unique()
    base = _chart(rows).encode(y=alt.Y("term:N", sort=None, title=None))
    if count > 1:
        base = base.encode(color=_colour(alt))
    if is_shared := rows["term"].is_duplicated().any():
        base = base.encode(yOffset=alt.YOffset("series:N", sort=None))
    height = rows["term"].n_unique() * (18 + 10 * (count if is_shared else 1))
    layers = alt.layer(_rule(alt, x=0), *_bars_and_points(alt, base, title, "term"))
    return cast("Chart", layers.properties(width=_SIZE["width"], height=height))


def by_group(rows: pl.DataFrame, level: float) -> Chart:
    """A panel for each `term`, on a scale of its own, with a point and a bar for each `group`."""
    alt, chart = _altair(), _chart(rows.with_row_index("place"))
    height = 20 * rows["group"].n_unique()
    is_crowded = height > _MOST_HEIGHT
    axis = alt.Axis(labelOverlap=is_crowded, ticks=not is_crowded)
    base = chart.encode(y=alt.Y("group:N", sort=None, title=None, axis=axis))
    zero = chart.transform_sample(1).mark_rule(**_DASHED).encode(x=alt.datum(0))
    panels = alt.layer(zero, *_bars_and_points(alt, base, None, "group", is_crowded))
    faceted = panels.properties(width=200, height=min(height, _MOST_HEIGHT)).facet(
        alt.Facet("term:N", sort=alt.EncodingSortField("place", op="min"), title=None),
        columns=3,
    )
    titled = faceted.resolve_scale(x="independent").properties(title=_interval_title(level))
    return cast("Chart", titled)


def profile(rows: pl.DataFrame, x_title: str, y_title: str) -> Chart:
    """`estimate` and its interval against `x`, with a line for each `series`."""
    alt, is_number = _altair(), rows["x"].dtype.is_numeric()
    x = (
        alt.X("x:Q", scale=alt.Scale(zero=False))
        if is_number
        else alt.X("x:N", sort=None, axis=alt.Axis(labelAngle=0))
    )
    base = _chart(rows).encode(x=x.title(x_title))
    if rows["series"].n_unique() > 1:
        base = base.encode(color=_colour(alt))
        base = base if is_number else base.encode(xOffset=alt.XOffset("series:N", sort=None))
    y = alt.Y("estimate:Q", title=y_title, scale=alt.Scale(zero=False))
    spread = (
        base.mark_area(opacity=0.2) if is_number else base.mark_rule(strokeWidth=2, color="#4c78a8")
    )
    centre = (
        base.mark_line(point=True)
        if is_number
        else base.mark_point(filled=True, size=60, opacity=1)
    )
    layers = spread.encode(y="conf_low:Q", y2="conf_high:Q"), centre.encode(y=y)
    return cast("Chart", alt.layer(*layers).properties(**_SIZE))


def p_values(curves: pl.DataFrame, sets: pl.DataFrame, term: str, level: float) -> Chart:
    """`p_value` against `value` for each `series`, over a bar from `low` to `high` for each set."""
    alt = _altair()
    domain = alt.Scale(domain=[curves["value"].min(), curves["value"].max()], nice=False)
    lines = (
        _chart(curves)
        .mark_line()
        .encode(
            x=alt.X("value:Q", title=f"Coefficient of {term}", scale=domain),
            y=alt.Y("p_value:Q", title="P-value", axis=alt.Axis(values=[0, 0.2, 0.4, 0.6, 0.8, 1])),
            color=_colour(alt),
        )
    )
    bars = (
        _chart(sets)
        .mark_rule(strokeWidth=5)
        .encode(x="low:Q", x2="high:Q", y="height:Q", color=_colour(alt))
    )
    title = f"Bars: {100 * level:g}% confidence sets"
    return cast(
        "Chart", alt.layer(lines, _rule(alt, y=1 - level), bars).properties(**_SIZE, title=title)
    )


def break_path(rows: pl.DataFrame, time: str, critical: float | None) -> Chart:
    alt = _altair()
    y = alt.Y("wald:Q", title="Wald statistic")
    line = _chart(rows).mark_line().encode(x=_time_axis(alt, rows, time), y=y)
    if critical is None:
        return cast("Chart", alt.layer(line).properties(**_SIZE))
    title = "Dashed: the supremum's 5% critical value"
    return cast("Chart", alt.layer(line, _rule(alt, y=critical)).properties(**_SIZE, title=title))


def forecasts(rows: pl.DataFrame, keys: Mapping[str, str], title: str) -> Chart:
    alt = _altair()
    base = _chart(rows).encode(x=_time_axis(alt, rows, keys["time"]))
    if "panel" in keys:
        base = base.encode(color=alt.Color("panel:N", title=keys["panel"]))
    y = alt.Y("estimate:Q", title=None, scale=alt.Scale(zero=False))
    layers = [base.mark_line().encode(y=y), base.mark_point(color="#555").encode(y="actual:Q")]
    if rows["conf_low"].count():
        layers.insert(0, base.mark_area(opacity=0.2).encode(y="conf_low:Q", y2="conf_high:Q"))
    panels = alt.layer(*layers).properties(width=_SIZE["width"], height=150)
    faceted = panels.facet(row=alt.Row("variable:N", sort=None, title=None))
    return cast(
        "Chart",
        faceted.resolve_scale(y="independent").properties(title=f"{title}; circles are actual"),
    )


def _chart(rows: pl.DataFrame) -> Any:
    if rows.height > _MOST_ROWS:
        raise NotApplicableError(
            f"A plot takes at most {_MOST_ROWS:,} points. Plot a part of tidy()."
        )
    return _altair().Chart(rows)


def _bars_and_points(
    alt: Any, base: Any, title: str | None, label: str, is_fine: bool = False
) -> tuple[Any, Any]:
    bars = base.mark_rule(strokeWidth=0.5 if is_fine else 2, color="#4c78a8")
    points = base.mark_point(filled=True, size=10 if is_fine else 60, opacity=1)
    x = alt.X("estimate:Q", title=title, axis=alt.Axis(tickCount=6))
    return (
        bars.encode(x="conf_low:Q", x2="conf_high:Q"),
        points.encode(x=x, tooltip=[label, "estimate", "conf_low", "conf_high"]),
    )


def _interval_title(level: float) -> str:
    return f"Estimate and {100 * level:g}% interval"


def _colour(alt: Any) -> Any:
    return alt.Color("series:N", sort=None, title=None, legend=alt.Legend(symbolOpacity=1))


def _rule(alt: Any, **at: float) -> Any:
    position = {axis: alt.datum(value) for axis, value in at.items()}
    return alt.Chart(pl.DataFrame({"one": [1]})).mark_rule(**_DASHED).encode(**position)


def _time_axis(alt: Any, rows: pl.DataFrame, title: str) -> Any:
    dtype = rows["time"].dtype
    if dtype.is_numeric():
        axis = alt.Axis(format="d", tickMinStep=1)
        return alt.X("time:Q", title=title, scale=alt.Scale(zero=False, nice=False), axis=axis)
    return alt.X("time:T" if dtype.is_temporal() else "time:O", title=title)


def _altair() -> Any:
    try:
        import altair
    except ImportError:
        raise MissingExtraError('Plots need Altair: pip install "ivframe[plot]".') from None
    return altair
