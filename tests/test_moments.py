"""A fit on a moment table is the fit on its rows."""

import pytest
from helpers import COVARIANCES, ESTIMATORS, MODEL, assert_same_fit
from polars.testing import assert_frame_equal

import ivframe as iv

COLUMNS = ["y", "d", "d2", "x1", "x2", "z1", "z2", "z3", "z4"]
VCOVS = ["unadjusted", "robust", "cluster", "two-way"]
WEIGHTS = {
    "unweighted": {},
    "analytic": {"weights": "w"},
    "frequency": {"weights": "count", "weight_type": "frequency"},
    "probability": {"weights": "w", "weight_type": "probability"},
    "importance": {"weights": "w", "weight_type": "importance"},
}


def everything(source, **options):
    return iv.moments(source, COLUMNS, robust=True, cluster=["g", "h"], **options)


def assert_same_table(got, expected):
    assert_frame_equal(got, expected, rel_tol=1e-8, abs_tol=1e-12)


@pytest.fixture(scope="module")
def tables(data):
    return {name: everything(data, **options) for name, options in WEIGHTS.items()}


@pytest.mark.parametrize("vcov", VCOVS)
@pytest.mark.parametrize("weighting", WEIGHTS)
def test_every_estimator(data, tables, weighting, vcov):
    for estimator in ESTIMATORS.values():
        expected = estimator(data, MODEL, **COVARIANCES[vcov], **WEIGHTS[weighting])
        assert_same_fit(estimator(tables[weighting], MODEL, **COVARIANCES[vcov]), expected)
