"""The fixtures that all tests share."""

from contextlib import ExitStack

import duckdb
import pytest
from support.helpers import panel_data

from ivframe import tuning
from ivframe.engine import row_functions as streaming
from ivframe.engine import system_sample as system
from ivframe.engine.backends import local as opening
from ivframe.engine.backends.stream import blocks as batches
from ivframe.engine.backends.stream import totals
from ivframe.engine.prepare import pivot as widening
from ivframe.sources import databases, tables

pytest.register_assert_rewrite("support.backend_contract")
pytest_plugins = ["support.fixed_costs", "support.pairwise"]


@pytest.fixture(params=["sql", "arrow"])
def compute(request):
    return request.param


@pytest.fixture
def tune():
    """Overrides sizes in `ivframe.tuning` until the test ends."""
    with ExitStack() as overrides:
        yield lambda **sizes: overrides.enter_context(tuning.overridden(**sizes))


@pytest.fixture
def streamed(monkeypatch):
    """Small data take the path of large data: not kept, and in many batches and blocks."""
    monkeypatch.setattr(opening, "_CELLS_KEPT", 200)
    monkeypatch.setattr(tables, "_MOST_BATCH_ROWS", 53)
    monkeypatch.setattr(databases.Database, "BATCH_ROWS", 53)
    monkeypatch.setattr(batches, "_MOST_ROWS", 17)
    monkeypatch.setattr(totals, "_SLOTS_AT_A_TIME", 7)
    monkeypatch.setattr(widening, "_CELLS_AT_A_TIME", 40)


@pytest.fixture(params=["kept", "streamed"])
def either_size(request):
    if request.param == "streamed":
        request.getfixturevalue("streamed")


@pytest.fixture(scope="session")
def data():
    return panel_data()


@pytest.fixture
def connection(data):
    with duckdb.connect() as opened:
        opened.from_arrow(data.to_arrow()).create("rows")
        yield opened


@pytest.fixture(params=["few patterns", "many patterns"])
def either_patterns(request, monkeypatch):
    """With many, no Gram matrix is held for each pattern of missing equations."""
    if request.param == "many patterns":
        monkeypatch.setattr(system, "_MOST_PATTERNS", 2)
        monkeypatch.setattr(batches, "_MOST_EQUATIONS_INDEXED", 0)


@pytest.fixture
def not_held(monkeypatch, streamed):
    """Each Newton step is a scan, from a start on some of the rows."""
    monkeypatch.setattr(streaming, "_CELLS_HELD", 1_000)


@pytest.fixture
def saved(tmp_path):
    def saved(content, name="a.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return saved


@pytest.fixture
def in_blocks(tune):
    """A small file takes the path of a large one, whose first rows are not all of them."""
    tune(
        TEXT_FIRST_BLOCK_BYTES=1501,
        TEXT_BLOCK_BYTES=1501,
        TEXT_TAIL_BYTES=300,
        TEXT_ROWS_INSPECTED=5,
    )


@pytest.fixture(params=["whole", "in blocks"])
def either_way(request):
    if request.param == "in blocks":
        request.getfixturevalue("in_blocks")
