"""An estimator and a covariance that are each defined in one place are full members."""

import sys
import threading
from dataclasses import dataclass, replace
from pathlib import Path

import duckdb
import numpy as np
import pytest
from support.helpers import MODEL, assert_close, assert_same_covariance, assert_same_fit, matrix

import ivframe as iv
from ivframe.api.fitter import Fitter
from ivframe.api.linear_fitter import LinearFitter
from ivframe.api.run import estimator
from ivframe.catalogue import ESTIMATORS
from ivframe.covariance import FAMILIES, Family, covariance
from ivframe.engine import Grouping
from ivframe.estimators import LinearEstimator
from ivframe.estimators.linear.model import Solution


@pytest.fixture
def first_instruments():
    """2SLS that uses only the first `count` of the excluded instruments."""

    @dataclass(frozen=True)
    class FirstInstruments(LinearEstimator):
        name, title = "first_instruments", "2SLS on the first instruments"
        count: int

        def solve(self, problem, vcov, wmatrix, journal):
            is_used = np.arange(problem.n_instruments) < problem.n_exogenous + self.count
            bread = np.linalg.pinv(problem.zx * is_used[:, None])
            shift = bread @ problem.zy
            meat = vcov.estimate(problem.moments(problem.residual(shift)), purpose="the meat")
            return Solution(shift, bread, meat, meat, j=None)

    @estimator(summary="2SLS on the first instruments", flags={"count": ("integer", "how many")})
    def first_instruments(source, model, *, count=1, **options) -> Fitter[iv.LinearFit]:
        return LinearFitter.of(FirstInstruments(count), model, options)

    yield first_instruments
    del ESTIMATORS["first_instruments"]


@pytest.fixture
def inflated():
    """Clustered errors times a factor, from each cluster's own sums."""

    @dataclass(frozen=True)
    class Inflated:
        column: str
        factor: float

    @covariance(word="inflated", options=Inflated)
    class InflatedFamily(Family):
        def __init__(self, sample, choice, journal, pilot=None):
            super().__init__(sample, choice, journal)
            own = Grouping((choice.column,), fold=lambda _, t: choice.factor**2 * t.T @ t)
            self.groupings = [(1, own)]

        @classmethod
        def with_columns(cls, choice, request, columns):
            return replace(request, clusters=(choice.column,))

    yield Inflated
    del FAMILIES["inflated"]


@pytest.fixture(params=["frame", "file", "relation", "moments"])
def source(request, data, tmp_path):
    data.write_parquet(path := tmp_path / "rows.parquet")
    if request.param == "moments":
        columns = ["y", "x1", "x2", "d", "z1", "z2", "z3"]
        yield iv.moments(data, columns, cluster="g", weights="w")
    else:
        with duckdb.connect() as connection:
            yield {"frame": data, "file": path, "relation": connection.read_parquet(str(path))}[
                request.param
            ]


def test_an_estimator_gets_every_source_with_weights(first_instruments, source, data):
    fit = first_instruments(source, MODEL, count=2, weights="w", cluster="g")
    expected = iv.tsls(data, "y ~ x1 + x2 + [d ~ z1 + z2]", weights="w", cluster="g")
    assert_same_fit(fit, expected, ignore=["n_instruments", "j", "j_df", "j_p_value"])


def test_an_estimator_gets_the_namespace_groups_and_tables(first_instruments, data):
    fits = data.lazy().iv.first_instruments(MODEL, vcov="robust", by="kind")
    expected = iv.tsls(data, "y ~ x1 + x2 + [d ~ z1]", vcov="robust", by="kind")
    assert_close(*(each.tidy()["estimate", "std_error"] for each in (fits, expected)))
    assert "2SLS on the first instruments" in str(fits)
    assert str(fits["a"]).startswith("2SLS on the first instruments")
    assert iv.compare([fits["a"], expected["a"]]).tidy().height == 8
    with pytest.raises(TypeError, match="Did you mean 'count'"):
        first_instruments(data, MODEL, cuont=2)


def test_an_estimator_gets_no_test_that_it_does_not_declare(first_instruments, data):
    fit = first_instruments(data, MODEL, time="t")
    for test in (fit.overid, fit.endogeneity, fit.structural_break):
        with pytest.raises(iv.IvframeError, match="not defined after first_instruments"):
            test()
    assert set(fit.diagnostics().tidy()["group"]) == {"first_stage"}


def test_a_covariance_gets_every_source_with_weights(inflated, source, data, compute):
    fit = iv.tsls(source, MODEL, vcov=inflated("g", 3.0), weights="w", compute=compute)
    expected = iv.tsls(data, MODEL, cluster="g", weights="w")
    assert_same_covariance(matrix(fit.vcov()), 9 * matrix(expected.vcov()))


def test_a_covariance_gets_groups_systems_and_tables(inflated, data):
    for function, model, options in [
        (iv.tsls, MODEL, {"by": "kind"}),
        (iv.sureg, ["y ~ x1", "d ~ z1"], {}),
    ]:
        fit = function(data, model, vcov=inflated("h", 2.0), **options)
        expected = function(data, model, cluster="h", **options)
        assert_close(fit.tidy()["std_error"], 2 * expected.tidy()["std_error"])
        assert "inflated" in str(fit)


def test_both_are_saved_and_find_their_source_again(first_instruments, inflated, data, tmp_path):
    fit = first_instruments(data, MODEL, count=2, vcov=inflated("g", 3.0))
    fit.save(path := tmp_path / "fit.json")
    assert str(iv.load(path)) == str(fit)
    assert_close(iv.load(path, data).predict(), fit.predict())


@pytest.mark.parametrize("vcov", ["inflated", "hc9", object()])
def test_an_unknown_covariance_raises(data, vcov):
    with pytest.raises(ValueError, match=r"is not one of 'unadjusted', 'robust', iv\.Cluster"):
        iv.ols(data, "y ~ x1", vcov=vcov)


def test_a_fit_reads_straight_down(data, either_size):
    """The package's frames on the caller's and the worker's stacks, during the covariance."""
    package, caller, depths = str(Path(iv.__file__).parent), threading.get_ident(), []

    def names(frame):
        while frame:
            if frame.f_code.co_filename.startswith(package):
                yield frame.f_code.co_name
            frame = frame.f_back

    def count(frame, event, _):
        if event == "call" and "estimate" in (own := list(names(frame))):
            depths.append(len(own) + len(list(names(sys._current_frames()[caller]))))

    threading.setprofile(count)
    try:
        iv.tsls(data, MODEL, vcov="robust")
    finally:
        threading.setprofile(None)
    assert 10 <= max(depths) <= 18
