"""The fixtures that all tests share."""

from contextlib import ExitStack

import duckdb
import pytest
from support.helpers import panel_data

from ivframe import tuning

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
def streamed(tune):
    """Small data take the path of large data: not kept, and in many batches and blocks."""
    tune(
        MOST_KEPT_CELLS=200,
        MOST_POLARS_BATCH_ROWS=53,
        DUCKDB_BATCH_ROWS=53,
        MOST_BLOCK_ROWS=17,
        TOTALS_BLOCK_ROWS=7,
        PIVOT_PIECE_CELLS=40,
    )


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
def either_patterns(request, tune):
    """With many, no Gram matrix is held for each pattern of missing equations."""
    if request.param == "many patterns":
        tune(MOST_PATTERNS=2, MOST_EQUATIONS_INDEXED=0)


@pytest.fixture
def not_held(tune, streamed):
    """Each Newton step is a scan, from a start on some of the rows."""
    tune(MOST_SUBSAMPLE_CELLS=1_000)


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
