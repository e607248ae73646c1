"""The command line on a DuckDB file."""

import io
import subprocess
import sys
from pathlib import Path

import duckdb
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support.helpers import MODEL

import ivframe as iv
from ivframe.cli import main

ODD_NAME = 'it\'s "a"; DROP TABLE wages'


@pytest.fixture
def run(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data.write_parquet("wages.parquet")
    with duckdb.connect("survey.duckdb") as connection:
        connection.execute("""
            CREATE TABLE wages AS FROM 'wages.parquet';
            CREATE VIEW outside AS FROM 'wages.parquet';
            CREATE SCHEMA staging;
            CREATE TABLE staging.wages AS FROM wages WHERE x1 > 0;
            CREATE VIEW "it's ""a""; DROP TABLE wages" AS FROM wages;
            CREATE VIEW "order" AS FROM wages;
        """)

    def run(source, *flags, database="survey.duckdb"):
        before = {file: file.read_bytes() for file in tmp_path.iterdir()}
        status = main(["tsls", source, MODEL, "--database", database, *flags])
        assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before
        return status, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("source", "where"),
    [
        *((name, None) for name in ("wages", "WAGES", "main.wages", "outside", "order", ODD_NAME)),
        ('"staging"."wages"', "x1 > 0"),
        ("SELECT * FROM wages WHERE 'é;é' <> '' AND x1 > 0; -- the rest", "x1 > 0"),
        ("WITH w AS (FROM wages) FROM w WHERE x1 > 0", "x1 > 0"),
    ],
)
def test_a_table_or_a_query_is_the_source(data, run, source, where):
    status, output, errors = run(source, "--format", "csv", "--vcov", "robust")
    assert (status, errors) == (0, "")
    expected = iv.tsls(data, MODEL, where=where, vcov="robust").tidy()
    assert_frame_equal(pl.read_csv(io.StringIO(output)), expected, rel_tol=1e-8, abs_tol=0)


def test_diagnostics_can_scan_again(run):
    status, output, _ = run("wages", "--diagnostics", "--vcov", "robust", "--compute", "sql")
    assert status == 0
    assert "Hansen" in output


@pytest.mark.parametrize(
    ("source", "database", "message"),
    [
        ("wages", "surveys.duckdb", "No database file is at 'surveys.duckdb'. Did you mean 'surv"),
        ("wages", ":memory:", "No database file"),
        ("wages", "wages.parquet", "not a DuckDB database"),
        ("wage", "survey.duckdb", "no table or view 'wage'. Did you mean 'wages'?"),
        ("zzz", "survey.duckdb", "'staging.wages'"),
        ("SELECT * FROM wage", "survey.duckdb", 'Did you mean "wages"'),
        ("SELECT * FORM wages", "survey.duckdb", "The query cannot be read"),
        ("FROM wages; FROM wages", "survey.duckdb", "one SELECT"),
        ("DROP TABLE wages", "survey.duckdb", "one SELECT"),
        ("COPY wages TO 'copy.csv'", "survey.duckdb", "one SELECT"),
        ("WITH c AS (COPY wages TO 'copy.csv') FROM wages", "survey.duckdb", "one SELECT"),
    ],
)
def test_mistakes(run, source, database, message):
    status, output, errors = run(source, database=database)
    assert (status, output) == (2, "")
    assert message in errors


def test_the_fit_is_not_saved_over_the_database(run):
    status, _, errors = run("wages", "--save", str(Path("survey.duckdb").absolute()))
    assert status == 2
    assert "would overwrite" in errors


def test_a_file_that_another_program_is_writing(run):
    script = "import duckdb; c = duckdb.connect('survey.duckdb'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as writer:
        writer.stdout.readline()
        status, _, errors = run("wages")
        writer.communicate(b"\n")
    assert status == 2
    assert "is locked" in errors


def test_a_database_given_as_the_source(run, capsys):
    assert main(["tsls", "survey.duckdb", MODEL]) == 2
    assert "the file as --database" in capsys.readouterr().err
