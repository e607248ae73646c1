"""The dbt project under `examples/` runs, and gives the numbers of a fit on the rows."""

import os
import runpy
import shutil
import subprocess
import sysconfig
from pathlib import Path

import duckdb
import pytest
from polars.testing import assert_frame_equal
from support.helpers import assert_same_fit
from support.pages import blocks

import ivframe as iv

EXAMPLE = Path(__file__).parents[2] / "examples" / "dbt"
DBT = shutil.which("dbt", path=sysconfig.get_path("scripts")) or os.environ.get("IVFRAME_TEST_DBT")
MODEL = "lw ~ s + expr + [iq ~ med + kww]"


def dbt_run(*arguments):
    finished = subprocess.run([DBT, "run", *arguments], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout + finished.stderr


@pytest.mark.skipif(not DBT, reason="dbt is not installed: it comes with the extra ivframe[dbt]")
def test_two_runs_add_up_to_all_the_rows(tmp_path, monkeypatch):
    left_by_runs = shutil.ignore_patterns("warehouse.*", "target")
    monkeypatch.chdir(shutil.copytree(EXAMPLE, tmp_path / "dbt", ignore=left_by_runs))
    monkeypatch.setenv("DO_NOT_TRACK", "1")
    monkeypatch.setenv("DBT_PROFILES_DIR", ".")
    runpy.run_path("prepare.py")
    dbt_run("--vars", "through: 70", "--select", "+wage_moments")
    dbt_run()

    rows, example = iv.datasets.load("griliches"), {}
    exec(*blocks(EXAMPLE / "README.md", "python"), example)
    assert_same_fit(iv.cue(example["moments"], MODEL), iv.cue(rows, MODEL), 1e-8)
    with duckdb.connect("warehouse.duckdb", read_only=True) as warehouse:
        batches = warehouse.sql("SELECT DISTINCT through_year FROM wage_moments ORDER BY 1")
        assert batches.fetchall() == [(70,), (73,)]
        coefficients = warehouse.table("wage_equation").pl()
    expected = iv.tsls(rows, MODEL, vcov="robust").tidy()
    assert_frame_equal(coefficients, expected, rel_tol=1e-8, abs_tol=0)
