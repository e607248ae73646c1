"""Which fits of `by=` are batched, and the groups that a batch sets aside."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import pytest
from support.helpers import assert_close

import ivframe as iv
from ivframe.estimators import (
    LIML,
    TSLS,
    Gmm,
    Limits,
    LinearEstimator,
    SystemEstimator,
    linear_batcher,
    system_batcher,
)

SUR, GMM = SystemEstimator("SUR"), Gmm("GMM", None)


@dataclass(frozen=True)
class Jackknife(iv.Cluster):
    """A covariance of which the batch knows nothing, though it has one clustering."""

    columns: tuple[str, ...] = ("firm",)


@pytest.mark.parametrize(
    ("vcov", "is_batched"),
    [
        *((vcov, True) for vcov in ("unadjusted", "robust", iv.Cluster("firm"))),
        *((vcov, False) for vcov in ("hc3", Jackknife(), iv.Cluster("firm", "year"), iv.HAC(2))),
    ],
    ids=str,
)
def test_only_the_covariances_that_a_batch_computes(vcov, is_batched):
    batchers = [linear_batcher(each, vcov, vcov, False) for each in (TSLS, LIML, GMM)]
    batchers.append(system_batcher(SUR, vcov, False))
    assert [batcher is not None for batcher in batchers] == [is_batched] * 4


def test_only_the_estimators_that_say_so():
    class Silent(LinearEstimator):
        def solve(self, problem, vcov, wmatrix, journal):
            return TSLS.solve(problem, vcov, wmatrix, journal)

    class Declared(Silent):
        batch_solver = Silent.solve

    assert linear_batcher(Declared(), "robust", "robust", False)
    for estimator in (Silent(), replace(GMM, limits=Limits()), replace(GMM, center=True)):
        assert linear_batcher(estimator, "robust", "robust", False) is None
    assert linear_batcher(GMM, "robust", "unadjusted", False) is None
    assert system_batcher(replace(SUR, limits=Limits()), "robust", False) is None


def two_groups():
    """In the second, the instruments are exactly uncorrelated with d."""
    rng, frames = np.random.default_rng(0), []
    for group in range(2):
        z, (v, u) = rng.normal(size=(3, 60)), rng.normal(size=(2, 60))
        instruments = np.vstack([np.ones(60), z]).T
        d = v - instruments @ np.linalg.lstsq(instruments, v)[0] if group else v + z.sum(axis=0)
        frames.append({"g": group, "y": d + u, "d": d, "z1": z[0], "z2": z[1], "z3": z[2]})
    return pl.concat(map(pl.DataFrame, frames))


MODEL = "y ~ [d ~ z1 + z2 + z3]"


@pytest.mark.parametrize("vcov", ["unadjusted", "robust"])
@pytest.mark.parametrize(
    ("estimator", "model", "options"),
    [
        (iv.tsls, MODEL, {}),
        (iv.gmm, MODEL, {}),
        (iv.liml, MODEL, {}),
        (iv.liml, MODEL, {"fuller": 1}),
        (iv.reg3, ["y ~ d", "d ~ z1 + z2 + z3"], {}),
    ],
)
def test_an_unidentified_group_is_refused_as_it_is_alone(estimator, model, options, vcov):
    data = two_groups()
    with pytest.warns(iv.IvframeWarning, match="1 of 2 groups"):
        grouped = estimator(data, model, by="g", vcov=vcov, **options)
    assert "deficient rank" in grouped.glance()["error"][-1]
    alone = estimator(data.filter(g=0), model, vcov=vcov, **options)
    for column in ("estimate", "std_error"):
        assert_close(grouped.tidy()[column], alone.tidy()[column])


def test_too_few_instruments_in_every_group():
    with pytest.raises(iv.IdentificationError, match=r"No group can be fitted.*instruments"):
        iv.reg3(two_groups(), ["y ~ d + z1", "d ~ y + z1"], by="g")
