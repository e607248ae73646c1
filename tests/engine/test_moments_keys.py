"""A cluster is one cluster, whichever engines made the moment tables that it is in."""

import datetime as dt
import uuid

import duckdb
import polars as pl
import pytest
import sqlglot
from support.helpers import assert_same_fit

import ivframe as iv

MODEL, COLUMNS = "y ~ x1", ["y", "x1"]
KEYS = {
    "uuid": "CAST(md5(CAST(n AS TEXT)) AS UUID)",
    "time": "TIME '00:00' + to_milliseconds(n * 3600250)",
    "bytes": "unhex(md5(CAST(n AS TEXT))[:12])",
    "printable bytes": "encode('firm ' || n)",
    "decimal": "CAST(n / 4 AS DECIMAL(9, 3))",
    "single": "CAST(n / 10 AS FLOAT)",
    "timestamp": "TIMESTAMP '2020-01-01' + to_milliseconds(n * 3600250)",
    "instant": "TIMESTAMPTZ '2020-01-01' + to_hours(n)",
    "padded code": "lpad('1', CAST(n + 1 AS INT), '0')",
    "case": "chr(CAST(65 + n % 6 + 32 * (n // 6) AS INT))",
}


@pytest.fixture(scope="module")
def rows(data):
    return data.select(*COLUMNS, n=pl.int_range(pl.len()) % 12)


def table(source):
    return iv.moments(source, COLUMNS, cluster="id")


def assert_has_the_clusters(total, rows):
    fit = iv.ols(total, MODEL, cluster="id")
    assert_same_fit(fit, iv.ols(rows.rename({"n": "id"}), MODEL, cluster="id"))


@pytest.mark.parametrize("key", KEYS)
def test_polars_duckdb_and_the_query_agree(rows, tmp_path, key):
    with duckdb.connect() as connection:
        connection.execute("SET TimeZone = 'UTC'")
        for i, part in enumerate(rows.iter_slices(120)):
            connection.register("part", part)
            connection.execute(f"CREATE TABLE t{i} AS SELECT *, {KEYS[key]} AS id FROM part")
        connection.table("t0").write_parquet(str(tmp_path / "0.parquet"))
        query = connection.sql(iv.moments_sql("t2", COLUMNS, cluster="id"))
        tables = [
            table(tmp_path / "0.parquet"),
            table(connection.table("t1")),
            iv.Moments.from_frame(query),
        ]
    assert_has_the_clusters(sum(tables), rows)
    assert_has_the_clusters(sum(reversed(tables)), rows)
    stacked = pl.concat([each.to_frame() for each in tables])
    assert_has_the_clusters(iv.Moments.from_frame(stacked), rows)


def spelled(rows, *spellings):
    """A table for each spelling, of its share of the rows."""
    parts = rows.iter_slices(rows.height // len(spellings))
    return [
        table(part.with_columns(id=pl.Series([spell(n) for n in part["n"]])))
        for part, spell in zip(parts, spellings, strict=True)
    ]


def an_id(n):
    return uuid.UUID(int=0xABC + n)


def a_time(n):
    return dt.datetime(2020, 1, 1, n, 30, 0, n * 1000)


@pytest.mark.parametrize(
    "spellings",
    [
        (lambda n: an_id(n).bytes, lambda n: str(an_id(n)).upper(), lambda n: str(an_id(n))),
        (lambda n: an_id(n).bytes, lambda n: "\\x" + an_id(n).hex),
        (a_time, lambda n: a_time(n).isoformat(timespec="microseconds")),
        (lambda n: a_time(n).time(), lambda n: a_time(n).strftime("%H:%M:%S.%f0")),
        (lambda n: dt.time(n), lambda n: n * 3600 * 10**9),  # as release 1.0.0 stored a time
        (lambda n: dt.timedelta(days=n - 3, hours=-2), lambda n: f"{n - 3} days -02:00:00"),
    ],
)
def test_the_spellings_of_other_engines_are_matched(rows, spellings):
    assert_has_the_clusters(sum(spelled(rows, *spellings)), rows)


def test_durations_match_in_any_unit(rows):
    whole = rows.with_columns(id=pl.duration(hours=pl.col("n") * 7 - 20))
    tables = [
        table(part.cast({"id": pl.Duration(unit)}))
        for part, unit in zip(whole.iter_slices(90), ("ms", "us", "ns"), strict=False)
    ]
    with duckdb.connect() as connection:
        tables.append(table(connection.from_arrow(whole[270:].to_arrow())))
    assert_has_the_clusters(sum(tables), rows)


def test_tables_without_a_cluster_in_common_still_match_a_third(rows):
    first, second = rows[:180].filter(pl.col("n") < 6), rows[:180].filter(pl.col("n") >= 6)
    tables = [
        *spelled(first, lambda n: an_id(n).bytes),
        *spelled(second, lambda n: str(an_id(n))),
        *spelled(rows[180:], lambda n: an_id(n).bytes),
    ]
    assert_has_the_clusters(sum(tables), rows)


@pytest.mark.parametrize(
    "spell",
    [
        lambda n: str(an_id(n // 2)).upper() if n % 2 else str(an_id(n // 2)),
        lambda n: f"10:00:0{n // 2}" + ".0" * (n % 2),
        lambda n: f"A{n // 2}" + " " * (n % 2),
    ],
)
def test_text_that_has_both_spellings_in_one_table_stays_apart(rows, spell):
    assert_has_the_clusters(sum(spelled(rows, spell, spell)), rows)


@pytest.mark.parametrize(
    "spellings",
    [
        (lambda n: f"A{n}", lambda n: f"A{n}".ljust(5)),
        (lambda n: n / 10, lambda n: pl.Series([n / 10]).cast(pl.Float32)[0]),
        (lambda n: n > 5, lambda n: str(n > 5)),
        (lambda n: a_time(n).replace(tzinfo=dt.UTC), lambda n: f"{a_time(n)} UTC"),
        (lambda n: dt.timedelta(hours=n), lambda n: n * 3600 * 10**3),
    ],
)
def test_spellings_that_may_or_may_not_be_one_key_are_refused(rows, spellings):
    with pytest.raises(iv.DataError, match="spell the cluster 'id' in two ways"):
        sum(spelled(rows, *spellings))


@pytest.mark.parametrize(
    ("dialect", "exact", "all_digits"),
    [("mysql", "AS BINARY)", "+ 0e0 AS CHAR"), ("tsql", "COLLATE Latin1_General_BIN2", ", 3)")],
)
def test_engines_that_round_keys_and_ignore_case_are_told_not_to(dialect, exact, all_digits):
    query = iv.moments_sql("t", COLUMNS, cluster=["a", "b"], dialect=dialect)
    sqlglot.parse_one(query, read=dialect)
    keys = [
        line for line in query.splitlines() if line.rstrip(",").endswith(("AS key1", "AS key2"))
    ]
    assert [exact in key and all_digits in key for key in keys[:2]] == [True, True]
