"""A pytest plugin that keeps the suite quick.

A fit of a few hundred rows is mostly fixed costs: starting DuckDB, and idle BLAS threads that
spin. The modules whose names begin as in `OF_NUMBERS` are spared them. The rest, such as those of
connections, faults and resources, run as a user's fits do.
"""

import gc

import duckdb
import pytest
from threadpoolctl import ThreadpoolController

OF_NUMBERS = (
    "test_absorb",
    "test_accuracy",
    "test_against_naive",
    "test_backends",
    "test_bad_input",
    "test_by",
    "test_column_uses",
    "test_csv",
    "test_cue",
    "test_diagnostics",
    "test_forecast",
    "test_invariance",
    "test_macro_numbers",
    "test_margins",
    "test_matrix",
    "test_moments",
    "test_one_scan",
    "test_predict",
    "test_probit",
    "test_reference",
    "test_saving",
    "test_simulation",
    "test_survey",
    "test_systems",
    "test_terms",
    "test_weak_robust",
)


def pytest_collection_finish():
    # Or each full collection would go through every test and every library that they import.
    gc.freeze()


@pytest.fixture(scope="session")
def connect_sharing(tmp_path_factory):
    """`duckdb.connect`, where private databases of the same settings are connections to one.

    Their tables and views are temporary, and so stay their own.
    """
    connect, started = duckdb.connect, {}

    def sharing(*arguments, **options):
        settings = dict(options.get("config", {}))
        if arguments or settings.pop("temp_directory", None) is None:
            return connect(*arguments, **options)
        key = frozenset(settings.items())
        if key not in started:
            spill = str(tmp_path_factory.mktemp("spill"))
            started[key] = connect(config={**settings, "temp_directory": spill})
        return started[key].cursor()

    yield sharing
    for database in started.values():
        database.close()


@pytest.fixture(scope="module", autouse=True)
def spared_fixed_costs(request, connect_sharing):
    if not request.path.name.startswith(OF_NUMBERS):
        yield
        return
    with pytest.MonkeyPatch.context() as patch, ThreadpoolController().limit(limits=1):
        patch.setattr(duckdb, "connect", connect_sharing)
        yield
