"""The command line."""

import io
import json
import shlex
import subprocess
import sys

import duckdb
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support.helpers import IN_TIME, MODEL

import ivframe as iv
from ivframe.cli import main


@pytest.fixture
def run(data, tmp_path, capsys):
    path = tmp_path / "data.parquet"
    data.with_columns(data["x1"].alias("=1+1")).write_parquet(path)

    def run(estimator, model, flags=""):
        return main([estimator, str(path), model, *shlex.split(flags)]), *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("estimator", "flags", "options"),
    [
        ("tsls", "", {}),
        ("tsls", "--cluster g h --small", {"cluster": ["g", "h"], "small": True}),
        ("tsls", "--no-intercept --where 'x1 > 0'", {"intercept": False, "where": "x1 > 0"}),
        ("liml", "--fuller 1 --vcov robust --compute sql", {"fuller": 1, "vcov": "robust"}),
        ("liml", "--kappa 0.5 --weights w", {"kappa": 0.5, "weights": "w"}),
        ("gmm", "--iterate --center --tol 1e-3", {"iterate": True, "center": True, "tol": 1e-3}),
        (
            "gmm",
            "--sandwich --weights count --weight-type frequency",
            {"sandwich": True, "weights": "count", "weight_type": "frequency"},
        ),
        (
            "gmm",
            "--wmatrix cluster --cluster g --vcov robust",
            {"wmatrix": iv.Cluster("g"), "vcov": "robust"},
        ),
        (
            "cue",
            "--vcov hac --lags auto --kernel parzen --time t --panel unit --time-step 1",
            {"vcov": iv.HAC("auto", "parzen"), **IN_TIME},
        ),
        (
            "cue",
            "--vcov driscoll-kraay --lags 2 --time t --start 1 -1 0 0 --max-iter 50",
            {"vcov": iv.DriscollKraay(2), "time": "t"},
        ),
    ],
)
def test_flags_are_the_options(data, run, estimator, flags, options):
    status, output, errors = run(estimator, MODEL, f"{flags} --format csv --level 0.9")
    assert (status, errors) == (0, "")
    expected = getattr(iv, estimator)(data, MODEL, **options).tidy(0.9)
    assert_frame_equal(pl.read_csv(io.StringIO(output)), expected, rel_tol=1e-8, abs_tol=0)


def test_the_table_and_json(data, run):
    fit = iv.tsls(data, MODEL)
    assert run("tsls", "y", "--exog x1 x2 --endog d --instruments z1 z2 z3") == (0, f"{fit}\n", "")
    document = json.loads(run("tsls", MODEL, "--format json")[1])
    assert document["glance"] == pytest.approx(fit.glance().row(0, named=True))
    assert_frame_equal(pl.DataFrame(document["tidy"]), fit.tidy())


def test_warnings_go_to_stderr_and_names_stay_text_in_csv(run):
    status, output, errors = run("ols", "y ~ `=1+1` + x1", "--format csv")
    assert (status, errors) == (0, "ivframe: warning: Omitted because of collinearity: 'x1'.\n")
    assert output.splitlines()[2].startswith("'=1+1,")


@pytest.mark.parametrize(
    ("estimator", "model", "flags", "message"),
    [
        ("tsls", "y ~ x3", "", "no column 'x3'"),
        ("tsls", "y ~ [d + d2 ~ z1]", "", "too few instruments"),
        ("tsls", MODEL, "--fuller 1", "--fuller"),
        ("tsls", MODEL, "--vcov hac --time t", "needs --lags"),
        ("tsls", MODEL, "--lags 3", "--vcov hac"),
        ("tsls", MODEL, "--vcov cluster", "--cluster"),
        ("tsls", MODEL, "--level 95", "0.95"),
        ("cue", MODEL, "--max-iter 1", "did not converge"),
        ("2sls", MODEL, "", "tsls"),
    ],
)
def test_a_mistake_is_one_message_and_status_2(run, estimator, model, flags, message):
    status, output, errors = run(estimator, model, flags)
    assert (status, output) == (2, "")
    assert errors.count("ivframe: error: ") == 1
    assert message in errors


def test_griliches_from_parquet_in_a_process_of_its_own(tmp_path):
    iv.datasets.load("griliches").write_parquet(tmp_path / "g.parquet")
    model = "lw ~ s + expr + tenure + rns + smsa + [iq ~ med + kww + age + mrt]"
    command = [sys.executable, "-m", "ivframe", "cue", "g.parquet", model, "--compute", "sql"]
    finished = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "-0.07707" in finished.stdout
    assert "26.421" in finished.stdout
    assert not finished.stderr


def test_the_macros_are_printed_ready_to_run(capsys):
    assert main(["sql"]) == 0
    with duckdb.connect() as connection:
        connection.execute(capsys.readouterr().out)
        connection.register("homes", iv.datasets.load("housing"))
        found = connection.sql("FROM iv_ols('homes', 'rent', exog := ['pcturban'])").pl()
    expected = iv.ols(iv.datasets.load("housing"), "rent ~ pcturban").coef
    assert found["estimate"].to_list() == pytest.approx(list(expected.values()))
