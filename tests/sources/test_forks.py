"""In a forked process a fit works, or raises an error that reaches the parent. It never hangs."""

import inspect
import os
import pickle
import signal
import subprocess
import sys

import polars as pl
import pytest

import ivframe as iv
from ivframe import errors

PROGRAM = """
import multiprocessing, sys, time
import numpy as np, polars as pl
from polars.io.plugins import register_io_source

rows = pl.DataFrame({"y": np.arange(300.0) % 7, "x": np.arange(300.0), "g": np.arange(300) % 20})

def late(*_):
    time.sleep(3)
    yield rows["y", "x"]

def work(kind):
    import ivframe as iv
    if kind == "moments":
        return (table + table).tidy().height
    slow = register_io_source(late, schema=rows["y", "x"].schema)
    source = {"eager": rows, "lazy": rows.lazy(), "file": sys.argv[1], "slow": slow}[kind]
    return iv.ols(source, "y ~ x").glance()["nobs"][0]

kinds = sys.argv[3:]
if "moments" in kinds:
    import ivframe as iv
    table = iv.moments(rows, ["y", "x"], cluster="g")
if sys.argv[2] == "used":
    rows.lazy().sort("y").sink_parquet(sys.argv[1])
with multiprocessing.get_context("fork").Pool(len(kinds)) as pool:
    for outcome in [pool.apply_async(work, [kind]) for kind in kinds]:
        try:
            print(outcome.get())
        except Exception as error:
            print(type(error).__name__, "spawn" in str(error))
"""


def forked(folder, polars, *kinds):
    command = [sys.executable, "-c", PROGRAM, folder / "rows.parquet", polars, *kinds]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, process_group=0) as process:
        try:
            return process.communicate(timeout=120)[0].splitlines()
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            raise


on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")


@on_linux
@pytest.mark.parametrize("kinds", [("lazy", "file"), ("moments",)])
def test_work_that_would_hang_raises_and_names_spawn(tmp_path, kinds):
    assert forked(tmp_path, "used", "eager", *kinds) == ["300"] + ["IvframeError True"] * len(kinds)


@on_linux
def test_a_fork_before_polars_has_run_works_even_on_a_slow_source(tmp_path):
    assert forked(tmp_path, "unused", "lazy", "slow") == ["300", "300"]


@pytest.mark.parametrize(
    "kind", [k for k in vars(errors).values() if inspect.isclass(k) and issubclass(k, Exception)]
)
def test_every_error_pickles(kind):
    copy = pickle.loads(pickle.dumps(kind("Why.")))
    assert (type(copy), str(copy)) == (kind, "Why.")


def test_a_failure_to_converge_keeps_its_history_when_pickled():
    history = pl.DataFrame({"step": [1]})
    copy = pickle.loads(pickle.dumps(iv.ConvergenceError("Why.", {"x": 1.0}, history)))
    assert copy.last_iterate == {"x": 1.0}
    assert copy.history.equals(history)
