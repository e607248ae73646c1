"""Importing the package and asking for help load nothing heavy, and hide nothing."""

import inspect
import pickle
import subprocess
import sys
from typing import get_args

import pytest

import ivframe as iv
from ivframe.api.systems import SYSTEM_ITERATIONS
from ivframe.cli import main
from ivframe.covariance.lag_kernels import KERNELS
from ivframe.engine import Compute, WeightType
from ivframe.estimators import Limits

PROGRAM = """
import contextlib, io, sys
from concurrent.futures import ThreadPoolExecutor
import ivframe, polars
from ivframe.cli import main

assert "gmm" in dir(polars.LazyFrame().iv) and set(ivframe.__all__) <= set(dir(ivframe))
for arguments in (["--help"], ["gmm", "--help"], ["--version"]):
    with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
        main(arguments)
print({"scipy", "duckdb", "pyarrow", "sqlglot", "pyspark"}.intersection(sys.modules))

with ThreadPoolExecutor(8) as pool:
    found = list(pool.map(lambda name: getattr(ivframe, name), ivframe.__all__))
from ivframe import *
print(found == [globals()[name] for name in ivframe.__all__])
"""


def test_nothing_heavy_is_imported_until_a_name_is_used():
    finished = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert finished.stdout == "set()\nTrue\n", finished.stderr


@pytest.mark.parametrize("name", sorted(set(iv.__all__) - {"datasets"}))
def test_a_public_name_is_the_thing_itself(name):
    thing = getattr(iv, name)
    assert thing.__name__ == name
    assert pickle.loads(pickle.dumps(thing)) is thing


def test_a_misspelt_name_raises():
    with pytest.raises(AttributeError, match="no attribute 'tsl'"):
        _ = iv.tsl


def test_a_method_has_the_functions_help(data):
    assert data.iv.gmm.__doc__ == iv.gmm.__doc__
    parameters = list(inspect.signature(iv.gmm).parameters)
    assert list(inspect.signature(data.iv.gmm).parameters) == parameters[1:]


@pytest.mark.parametrize(("name", "most"), [("gmm", Limits.max_iter), ("reg3", SYSTEM_ITERATIONS)])
def test_help_has_the_librarys_choices_and_defaults(capsys, name, most):
    with pytest.raises(SystemExit):
        main([name, "--help"])
    shown = " ".join(capsys.readouterr().out.split())
    for choices in (KERNELS, get_args(WeightType), get_args(Compute)):
        assert "{" + ",".join(choices) + "}" in shown
    assert f"iterations (default: {most})" in shown
