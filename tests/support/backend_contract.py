"""What every back end must do. A test module subclasses `BackendContract` for each of them."""

import numpy as np
import polars as pl
import pytest

import ivframe as iv
from ivframe.engine import (
    Capability,
    Grouping,
    LagKernel,
    Product,
    Request,
    SharedScan,
    backend_for,
    build_samples,
)
from ivframe.engine.moments.source import source_of
from ivframe.formula import model_from_text
from ivframe.journal import Journal
from support.helpers import IN_TIME, assert_same_covariance, assert_same_fit, panel_data

ROWS = panel_data(seed=5, units=5, periods=30).with_columns(works=pl.col("y") > 0)
NUMBERS = ["y", "x1", "d", "z1", "z2"]
TWO_LAGS = LagKernel(lambda lags: np.maximum(1 - lags / 3, 0), reach=2)
# A call that needs each capability, and no other that some back end lacks alone.
NEEDING = {
    Capability.CONDITIONS: lambda rows, **o: iv.ols(rows, "y ~ x1", where="z1 > 0", **o),
    Capability.TERMS: lambda rows, **o: iv.ols(rows, "y ~ x1:d + abs(z1)", **o),
    Capability.FACTORS: lambda rows, **o: iv.ols(rows, "y ~ C(region)", **o),
    Capability.ABSORBED_EFFECTS: lambda rows, **o: iv.ols(rows, "y ~ x1 | kind", **o),
    Capability.TIME: lambda rows, **o: iv.ols(rows, "y ~ lag(x1)", **IN_TIME, **o),
    Capability.SURVEY: lambda rows, **o: iv.ols(rows, "y ~ x1", vcov=iv.Survey("g"), **o),
    Capability.OWN_SAMPLES: lambda rows, **o: iv.suregub(rows, ["y ~ x1", "d ~ z1"], **o),
    Capability.GROUPS: lambda rows, **o: iv.ols(rows, "y ~ x1", by="kind", **o)["b"],
    Capability.ROW_FUNCTIONS: lambda rows, **_: iv.probit(rows, "works ~ x1"),
    Capability.POLARS_EXPRESSIONS: lambda rows, **o: iv.ols(rows, "y", exog=pl.col("x1") ** 2, **o),
}


def scores_by_hand():
    """Each row's regressors times its outcome."""
    values = ROWS.select(one=1.0, x1="x1", d="d").to_numpy() * ROWS["y"].to_numpy()[:, None]
    return ROWS.with_columns(**{f"s{i}": pl.Series(each) for i, each in enumerate(values.T)})


def totals_by_hand(*keys):
    totals = scores_by_hand().group_by(keys).agg(pl.col("^s\\d$").sum()).sort(keys)
    return totals.select(keys), totals.select("^s\\d$").to_numpy()


def outer_by_hand(*keys):
    totals = totals_by_hand(*keys)[1]
    return totals.T @ totals


class BackendContract:
    """A subclass gives the fixture `source`, of `ROWS`, and may set `compute`."""

    compute = "auto"

    def backend(self, source, **options):
        request = Request((model_from_text("y ~ x1 + d"),), compute=self.compute, **options)
        return backend_for(source_of(source), request)

    def answers(self, backend, *groupings):
        """The sums of the regressors times the outcome, and the scans that they took."""

        def work():
            (sample,) = build_samples(backend).equations
            columns, scan, before = sample.basis.coordinates, SharedScan(), len(journal.scans)
            product = Product(columns[:, :-1], columns[:, -1:])
            asked = [scan.ask(sample.sum_of([product], each), "the test") for each in groupings]
            return [answer() for answer in asked], journal.scans[before:]

        return backend.run(journal := Journal(), work)

    def test_sums_by_row(self, source):
        (found,), _ = self.answers(self.backend(source), Grouping())
        scores = scores_by_hand().select("^s\\d$").to_numpy()
        assert_same_covariance(found.matrix, scores.T @ scores)
        assert found.groups == ROWS.height

    def test_several_clusterings_take_one_scan(self, source):
        keys = [("h",), ("g",), ("g", "h"), ("h", "g")]
        found, scans = self.answers(self.backend(source, clusters=("g", "h")), *map(Grouping, keys))
        for answer, own in zip(found, keys, strict=True):
            assert_same_covariance(answer.matrix, outer_by_hand(*own))
            assert answer.groups == ROWS.n_unique(own)
        assert len(scans) == 1

    def test_each_groups_own_sums_are_folded(self, source):
        def fold(keys, totals):
            """A sum that no outer product gives, and that needs each group's key."""
            return keys["g"].cast(pl.Float64).to_numpy() @ totals**3

        backend = self.backend(source, clusters=("g", "h"))
        asked = [Grouping(keys, fold=fold) for keys in (("g",), ("h", "g"))]
        for answer, each in zip(self.answers(backend, *asked)[0], asked, strict=True):
            np.testing.assert_allclose(answer.matrix, fold(*totals_by_hand(*each.keys)), 1e-9)
            assert answer.groups == ROWS.n_unique(each.keys)

    def test_lags_and_histories_take_one_scan(self, source):
        backend = self.backend(source, within_panel=True, clusters=("h",), **IN_TIME)
        asked = [Grouping(("unit",), TWO_LAGS), Grouping(("unit",), history=1), Grouping(("h",))]
        if Capability.TIME not in backend.capabilities:
            with pytest.raises(iv.DataError, match="needs the rows"):
                self.answers(backend, *asked)
            return
        (lagged, history, clustered), scans = self.answers(backend, *asked)
        places, scores = totals_by_hand("unit", "t")
        unit, time = places.to_numpy().T
        lags = np.where(unit[:, None] == unit, time[:, None] - time, 99)
        assert_same_covariance(lagged.matrix, scores.T @ TWO_LAGS.weight(abs(lags)) @ scores)
        now, before = np.nonzero(lags == 1)
        stacked = np.column_stack([np.ones(len(now)), scores[now], scores[before]])
        assert_same_covariance(history.matrix, stacked.T @ stacked)
        assert_same_covariance(clustered.matrix, outer_by_hand("h"))
        assert len(scans) == 1

    @pytest.mark.parametrize("capability", NEEDING, ids=lambda each: each.name.lower())
    def test_it_does_what_it_declares_and_refuses_the_rest(self, source, capability):
        backend, call = self.backend(source), NEEDING[capability]
        if capability in backend.capabilities:
            assert_same_fit(call(source, compute=self.compute), call(ROWS), 1e-7)
            return
        with pytest.raises(iv.IvframeError) as caught:
            call(source, compute=self.compute)
        assert str(backend.refusal(capability, "")) in str(caught.value)

    def test_it_predicts_only_if_rows_come_to_this_process(self, source):
        backend, fit = self.backend(source), iv.ols(source, "y ~ x1", compute=self.compute)
        if Capability.LOCAL_ROWS in backend.capabilities:
            np.testing.assert_allclose(fit.predict(), fit.predict(ROWS), 1e-12)
            return
        with pytest.raises(iv.DataError) as caught:
            fit.predict()
        assert str(backend.refusal(Capability.LOCAL_ROWS, "")) in str(caught.value)
