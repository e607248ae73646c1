"""Tables add up to the table of all their rows."""

from datetime import UTC, date, datetime

import polars as pl
import pytest
from support.helpers import MODEL, WEIGHTS, assert_same_fit
from support.moments import COLUMNS, assert_fits_as_rows, days, table_of

import ivframe as iv


@pytest.mark.parametrize("weighting", WEIGHTS)
@pytest.mark.filterwarnings("ignore:Unadjusted standard errors are not valid")
def test_days_add_up(data, weighting):
    options = WEIGHTS[weighting]
    first, second, third = (table_of(day, **options) for day in days(data, apart=1))
    before = first.to_frame()
    assert_fits_as_rows(third + (first + second), pl.concat(days(data, apart=1)), **options)
    assert first.to_frame().equals(before)


@pytest.mark.parametrize("apart", [10, 1e3, 1e6])
def test_days_whose_means_differ_widely(data, apart):
    each = days(data, apart)
    tables, rows = [table_of(day) for day in each], pl.concat(each)
    stacked = iv.Moments.from_frame(pl.concat(table.to_frame() for table in tables))
    for total in (sum(tables), stacked, iv.Moments.from_frame(sum(tables).to_frame())):
        assert_fits_as_rows(total, rows, 1e-7)
    assert_same_fit(iv.cue(sum(tables), MODEL), iv.cue(rows, MODEL), 1e-7)


def test_a_sum_of_many_days_is_no_larger_than_one(data):
    rows = data.with_columns(trend=pl.col("t") * 1e6, twice=pl.col("x1") * 2)
    columns = [*COLUMNS, "trend", "twice"]
    total = sum(iv.moments(day, columns, robust=True) for day in rows.partition_by("t"))
    assert total.to_frame().height == iv.moments(rows, columns, robust=True).to_frame().height
    model = MODEL.replace("x2", "trend")
    assert_same_fit(iv.gmm(total, model), iv.gmm(rows, model))


def test_columns_may_come_in_any_order(data):
    total = table_of(data[:100]) + table_of(data[100:], COLUMNS[::-1])
    assert total.columns == COLUMNS
    assert_fits_as_rows(total, data)


def test_an_empty_day_adds_nothing_but_its_dropped_rows(data):
    lost = data[:5].with_columns(y=None)
    with pytest.warns(iv.IvframeWarning, match="the moment table is empty"):
        empty, dropped = table_of(data.clear()), table_of(lost)
    assert "Rows         0, and 5 dropped" in repr(empty + dropped)
    with pytest.raises(iv.DataError, match="No rows are left"):
        iv.tsls(iv.Moments.from_frame(empty.to_frame()), MODEL)
    rows = pl.concat([data, lost], how="vertical_relaxed")
    assert_fits_as_rows(sum([dropped, table_of(data), empty]), rows)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (pl.col("g"), pl.col("g").cast(pl.Float32)),
        (pl.col("g").cast(pl.String), pl.col("g").cast(pl.Decimal(10, 0))),
        (pl.col("g") + 2**62, pl.col("g").cast(pl.UInt64) + 2**62),
        (
            pl.col("g").cast(pl.Datetime("ms")),
            pl.col("g").cast(pl.Datetime("ms")).dt.cast_time_unit("ns"),
        ),
        (
            pl.col("g").cast(pl.Datetime("ms", "UTC")),
            pl.col("g").cast(pl.Datetime("ms", "Asia/Tokyo")),
        ),
    ],
)
def test_clusters_match_by_key_whatever_its_type(data, first, second):
    total = table_of(data[:150].with_columns(first)) + table_of(data[150:].with_columns(second))
    assert_same_fit(iv.tsls(total, MODEL, cluster="g"), iv.tsls(data, MODEL, cluster="g"))


@pytest.mark.parametrize(
    "keys",
    [
        (7, "007"),
        (7, "7.0"),
        (date(2020, 1, 1), datetime(2020, 1, 1)),
        # As a database spells them.
        (True, "true"),
        (1e16, "1e+16"),
        (1e-7, "1e-07"),
        (12e6, "1.2E7"),
        (datetime(2020, 1, 1, tzinfo=UTC), "2020-01-01 05:30:00+05:30"),
        ("2020-01-01 01:00:00.5+01", "2019-12-31 19:00:00.5-05"),
    ],
)
def test_two_spellings_of_a_key_are_not_guessed_at(data, keys):
    first, second = (table_of(data.with_columns(g=pl.lit(key))) for key in keys)
    with pytest.raises(iv.DataError, match="spell the cluster 'g' in two ways"):
        first + second


def test_text_keys_that_look_alike_stay_apart(data):
    rows = data.with_columns(g=pl.col("g").cast(pl.String).replace({"8": "07", "9": "7.0"}))
    total = table_of(rows[:200]) + table_of(rows[200:])
    assert_same_fit(iv.tsls(total, MODEL, cluster="g"), iv.tsls(rows, MODEL, cluster="g"))


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        ({"columns": [*COLUMNS[1:], "z4"]}, "columns differ: only one has 'y', 'z4'"),
        ({"weights": None}, r"weights differ: one has 'count' \(analytic\) and another none"),
        ({"weights": "w"}, "weights differ"),
        ({"weight_type": "frequency"}, r"another 'count' \(frequency\)"),
        ({"cluster": "g"}, "clusters differ: .*'g', 'h'"),
        ({"robust": False}, "only one was made with robust=True"),
    ],
)
def test_unlike_tables_refuse_to_merge(data, other, reason):
    ours, theirs = table_of(data, weights="count"), table_of(data, **{"weights": "count"} | other)
    with pytest.raises(iv.DataError, match=reason):
        ours + theirs
    with pytest.raises(iv.DataError, match=reason):
        iv.Moments.from_frame(pl.concat([ours.to_frame(), theirs.to_frame()]))


def test_only_tables_add(data):
    table = iv.moments(data, "y")
    for mistake in (lambda: table + table.to_frame(), lambda: 1 + table, lambda: iv.Moments(data)):
        with pytest.raises(iv.IvframeError, match=r"iv\.Moments\.from_frame"):
            mistake()
