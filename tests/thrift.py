"""Spares the tests of numbers the costs that a fit of a few hundred rows mostly consists of.

Starting DuckDB takes longer than such a fit, and so does the spinning of idle BLAS threads. The
tests of sources, faults and resources are not listed here, and run as a user's fits do.
"""

import gc

import duckdb
import pytest
from threadpoolctl import ThreadpoolController

OF_NUMBERS = (
    "test_absorb",
    "test_accuracy",
    "test_against_naive",
    "test_by",
    "test_cue",
    "test_diagnostics",
    "test_forecast",
    "test_invariance",
    "test_margins",
    "test_moments",
    "test_predict",
    "test_probit",
    "test_reference",
    "test_simulation",
    "test_survey",
    "test_systems",
    "test_terms",
    "test_time",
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
def thrifty(request, connect_sharing):
    if not request.module.__name__.startswith(OF_NUMBERS):
        yield
        return
    with pytest.MonkeyPatch.context() as patch, ThreadpoolController().limit(limits=1):
        patch.setattr(duckdb, "connect", connect_sharing)
        yield
