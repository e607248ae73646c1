"""The settings of the user's DuckDB connection change no result, and are left as they were."""

import os
import subprocess
import sys

import duckdb
import polars as pl
import pytest
from support.helpers import assert_close

import ivframe as iv

SETTINGS = [
    {
        "Calendar": "islamic",
        "arrow_lossless_conversion": True,
        "default_collation": "nocase.noaccent",
        "default_order": "DESC",
        "default_null_order": "NULLS FIRST",
        "preserve_identifier_case": "uppercase",
    },
    {
        "disable_timestamptz_casts": True,
        "arrow_large_buffer_size": True,
        "arrow_output_version": "1.5",
        "produce_arrow_string_view": True,
        "arrow_output_list_view": True,
        "integer_division": True,
        "ieee_floating_point_ops": False,
        "preserve_identifier_case": "lowercase",
        "errors_as_json": True,
    },
]
KEYS = {
    "huge": "CAST(g AS HUGEINT) * 100000000000000000000",
    "unsigned": "CAST(g AS UHUGEINT)",
    "id": "CAST(md5(CAST(g AS TEXT)) AS UUID)",
    "doc": "to_json(g)",
    "bits": "CAST(g AS BIT)",
    "clock": "CAST(TIME '00:00' + to_minutes(g) AS TIMETZ)",
    "name": "chr(CAST(65 + g % 6 + 32 * (g // 6) AS INT))",
}
ROWS = f"""
    CREATE TABLE t AS
    SELECT sin(i * i) AS y, cos(i * 3) AS x, cos(i * 3) + sin(i * 7) AS z, g, i % 3 = 0 AS flag,
        TIMESTAMPTZ '2000-01-01 00:00:00' + to_months(CAST(i AS INT)) AS month,
        {", ".join(f"{sql} AS {name}" for name, sql in KEYS.items())}
    FROM (SELECT range AS i, range % 12 AS g FROM range(96))
"""


def results(connection, compute):
    rows = connection.table("t")
    fits = [
        iv.ols(rows, model, compute=compute, **options)
        for model, options in [
            ("y ~ lag(x) + C(flag)", {"time": "month", "vcov": iv.HAC(2)}),
            ("y ~ x + C(huge)", {"where": "month >= '2001-03-01' & g / 8 < 1.2"}),
            ("y ~ x + name", {"cluster": "id"}),
            ("y ~ x | id", {"cluster": "huge"}),
            ("y ~ x", {"where": pl.col("flag") & (pl.col("huge") >= 0)}),
        ]
    ]
    found = [fit.tidy()[column] for fit in fits for column in ("estimate", "std_error")]
    found += [fits[0].predict(), fits[3].predict(), fits[4].predict()]
    for key in ("flag", *KEYS):
        by_group = iv.ols(rows, "y ~ x", by=key, compute=compute).tidy()
        found += [by_group["estimate"], by_group[key].cast(pl.String).hash() % 1000]
    for key in ("huge", "id", "name"):
        query = iv.moments_sql("t", ["y", "x"], cluster=key)
        both = iv.moments(rows, ["y", "x"], cluster=key) + iv.Moments.from_frame(
            connection.sql(query)
        )
        found.append(iv.ols(both, "y ~ x", cluster=key).tidy()["std_error"])
    return pl.concat([each.cast(pl.Float64) for each in found]).to_numpy()


def macro_results(connection):
    iv.register_macros(connection)
    call = "FROM iv_tsls('t', 'y', ['flag'], ['x'], ['z'], cluster := {})"
    found = [connection.sql(call.format(k)).fetchall() for k in (["name"], ["id", "name"])]
    return [value for rows in found for row in sorted(rows) for value in row[1:3]]


def connected(settings):
    connection = duckdb.connect()
    connection.execute(f"SET TimeZone = 'America/New_York'; {ROWS}")
    for name, value in settings.items():
        connection.execute(f"SET {name} = '{value}'")
    return connection


@pytest.fixture(scope="module")
def expected():
    with connected({}) as connection:
        return results(connection, "sql"), macro_results(connection)


@pytest.mark.parametrize("settings", SETTINGS)
def test_a_setting_changes_no_fit(expected, settings, compute):
    with connected(settings) as connection:
        before = connection.sql("FROM duckdb_settings()").fetchall()
        assert_close(results(connection, compute), expected[0], rtol=1e-8)
        assert connection.sql("FROM duckdb_settings()").fetchall() == before


@pytest.mark.parametrize("settings", SETTINGS)
def test_a_setting_changes_no_macro(expected, settings):
    with connected(settings) as connection:
        assert_close(macro_results(connection), expected[1])


def test_the_calendar_of_the_systems_locale_is_not_used():
    program = """
import datetime as dt, ivframe as iv, polars as pl
months = pl.datetime_range(dt.date(2000, 1, 1), dt.date(2003, 12, 1), "1mo", time_zone="UTC")
rows = pl.select(month=months).with_columns(y=pl.int_range(48).sin())
print(iv.ols(rows, "y ~ lag(y)", time="month", time_step="1mo").glance()["nobs"][0])
"""
    persian = {**os.environ, "LC_ALL": "fa_IR.UTF-8"}
    run = subprocess.run([sys.executable, "-c", program], env=persian, capture_output=True)
    assert run.stdout.strip() == b"47", run.stderr
