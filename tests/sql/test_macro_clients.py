"""The SQL macros load in the command-line client and in Python, and find every kind of source."""

import io
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path

import duckdb
import polars as pl
import pytest
from support.macros import ONE, assert_same_table, call, connection, fetch, in_python, store

import ivframe as iv
from ivframe.sources.macros import macros_text

ROOT = Path(__file__).parents[2]
CLIENT = shutil.which("duckdb", path=sysconfig.get_path("scripts"))
FIT = f"FROM {call('tsls', 'frame', **ONE, vcov='robust')};"


def client(script, *arguments):
    assert CLIENT, "The duckdb-cli package is not installed."
    command = [CLIENT, "-no-init", "-bail", *arguments]
    return subprocess.run(
        command, input=script, capture_output=True, encoding="utf-8", cwd=ROOT, check=False
    )


@pytest.fixture(scope="module")
def expected(data):
    return in_python(data, "tsls", **ONE, vcov="robust")


@pytest.fixture
def database(data, tmp_path):
    with duckdb.connect(path := tmp_path / "data.duckdb") as con:
        con.from_arrow(data.to_arrow()).create("frame")
    return path


def test_the_manual_prints_what_it_shows():
    page = (ROOT / "docs" / "sql.md").read_text(encoding="utf-8")
    script, shown = (
        "".join(re.findall(rf"^```{kind}\n(.*?)^```", page, re.DOTALL | re.MULTILINE))
        for kind in ("sql", "result")
    )
    finished = client(script, "-box")
    assert (finished.stdout, finished.stderr) == (shown, "")


def test_the_client_fits_a_read_only_database(database, expected):
    finished = client(macros_text() + FIT, "-csv", "-readonly", database)
    assert_same_table(pl.read_csv(io.StringIO(finished.stdout)), expected)


def test_without_temp_the_macros_are_stored(database, expected):
    assert client(macros_text().replace("TEMP MACRO", "MACRO"), database).returncode == 0
    finished = client(FIT, "-csv", "-readonly", database)
    assert_same_table(pl.read_csv(io.StringIO(finished.stdout)), expected)


def test_the_client_prints_warnings(database):
    fit = call("ols", "wider", exog=["x1", "twice"], cluster="kind")
    script = f"WITH wider AS (SELECT *, 2 * x1 AS twice FROM frame) FROM {fit};"
    finished = client(macros_text() + script, database)
    assert "collinearity: 'twice'" in finished.stdout + finished.stderr
    assert "only 3 clusters" in finished.stdout + finished.stderr


@pytest.mark.parametrize("read_only", [True, False])
def test_registering_writes_nothing(database, expected, read_only):
    before = database.read_bytes()
    with duckdb.connect(database, read_only=read_only) as con:
        iv.register_macros(con)
        iv.register_macros(con)
        assert_same_table(con.sql(FIT).pl(), expected)
    assert database.read_bytes() == before


def test_registering_leaves_a_transaction_open(database):
    with duckdb.connect(database) as con:
        con.execute("BEGIN; DELETE FROM frame")
        iv.register_macros(con)
        assert con.execute("SELECT count(*) FROM frame").fetchall() == [(0,)]
        con.execute("ROLLBACK")
        assert con.execute("SELECT count(*) > 0 FROM frame").fetchall() == [(True,)]


def test_registering_needs_an_open_connection():
    with pytest.raises(iv.IvframeError, match=r"takes a DuckDB connection.*not a str"):
        iv.register_macros("data.duckdb")
    with duckdb.connect() as closed:
        pass
    with pytest.raises(iv.IvframeError, match="closed"):
        iv.register_macros(closed)


def test_only_six_macros_are_public():
    names = re.findall(r"MACRO (\w+)", macros_text())
    public = {name.removeprefix("iv_") for name in names if not name.startswith("_iv_")}
    assert public == {"ols", "tsls", "gmm", "first_stage", "overid", "endogeneity"}


def test_settings_do_not_change_the_result(database, expected):
    with duckdb.connect(database) as con:
        con.execute("""
            SET integer_division = true; SET ieee_floating_point_ops = false;
            SET default_order = 'DESC'; SET preserve_insertion_order = false
        """)
        iv.register_macros(con)
        assert_same_table(con.sql(FIT).pl(), expected)


@pytest.mark.parametrize(
    ("before", "source"),
    [
        ("WITH model AS (FROM frame)", "model"),
        ("CREATE VIEW seen AS FROM frame;", "seen"),
        ('CREATE SCHEMA "a b"; CREATE TABLE "a b"."it\'s.t" AS FROM frame;', '"a b"."it\'s.t"'),
        ("COPY frame TO '{folder}/rows.parquet';", "{folder}/*.parquet"),
    ],
)
def test_sources(data, expected, tmp_path, before, source):
    store(data)
    fit = call("tsls", source.format(folder=tmp_path), **ONE, vcov="robust")
    assert_same_table(fetch(f"{before.format(folder=tmp_path)} FROM {fit}"), expected)


def test_arguments_can_be_parameters(data, expected):
    store(data)
    query = "FROM iv_tsls(?, ?, exog := ?, endog := ?, instruments := ?, vcov := ?)"
    fit = connection().sql(query, params=["frame", "y", *ONE.values(), "robust"])
    assert_same_table(fit.pl(), expected)


def test_a_stream_that_can_be_read_once_is_fitted_whole(data):
    long = pl.concat([data] * 30)
    connection().register("stream", long.to_arrow().to_reader(500))
    fit = call("ols", "stream", exog="x1", vcov="robust")
    assert_same_table(fetch(f"FROM {fit}"), in_python(long, "ols", exog="x1", vcov="robust"))


def test_rows_of_unknown_number_are_not_held_in_memory():
    with duckdb.connect(config={"memory_limit": "40MB", "temp_directory": "", "threads": 1}) as con:
        iv.register_macros(con)
        con.execute("""
            CREATE VIEW made AS SELECT i % 10 AS x, 2 * x + i // 10 % 2 AS y
            FROM (SELECT unnest(range(1000 * a, 1000 * a + 1000)) AS i
                  FROM (SELECT unnest(range(2000)) AS a))
        """)
        fit = con.execute("SELECT estimate FROM iv_ols('made', 'y', exog := 'x', vcov := 'robust')")
        assert [estimate for (estimate,) in fit.fetchall()] == pytest.approx([0.5, 2], rel=1e-9)
