"""The contract of a back end, for all but Spark's, which is among the tests that have a cluster."""

import duckdb
import pytest
from support.backend_contract import NUMBERS, ROWS, BackendContract

import ivframe as iv
from ivframe.engine import Grouping


class OnRows(BackendContract):
    @pytest.fixture(params=["frame", "streamed frame", "streamed relation"])
    def source(self, request):
        if request.param != "frame":
            request.getfixturevalue("streamed")
        with duckdb.connect() as connection:
            yield connection.from_arrow(ROWS.to_arrow()) if "relation" in request.param else ROWS


class TestAutomatic(OnRows):
    compute = "auto"


class TestSql(OnRows):
    compute = "sql"


class TestStream(OnRows):
    compute = "arrow"

    def test_clusters_too_many_to_hold_take_another_scan(self, source, tune):
        asked, backend = [Grouping(("g",)), Grouping(("h",))], self.backend
        held, _ = self.answers(backend(source, clusters=("g", "h")), *asked)
        tune(MOST_TOTALS_CELLS=60)
        found, scans = self.answers(backend(source, clusters=("g", "h")), *asked)
        assert len(scans) == 2
        for ours, theirs in zip(found, held, strict=True):
            assert ours.matrix == pytest.approx(theirs.matrix, rel=1e-10)


class TestStored(BackendContract):
    @pytest.fixture
    def source(self):
        halves = ROWS[:50], ROWS[50:]
        return sum(iv.moments(each, NUMBERS, robust=True, cluster=["g", "h"]) for each in halves)
