"""A pytest plugin that keeps the suite quick.

A fit of a few hundred rows is mostly fixed costs: starting DuckDB, checking the times, and idle
BLAS threads that spin. The modules in `OF_NUMBERS` are spared them. The rest, such as those of
connections, faults and resources, run as a user's fits do.
"""

import gc
import os
import re
from collections import defaultdict
from itertools import combinations

import duckdb
import pytest
from threadpoolctl import ThreadpoolController

from ivframe.sources.databases import PrivateDatabase

OF_NUMBERS = (
    "test_absorb",
    "test_accuracy",
    "test_against_naive",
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


def in_pairs(test):
    """Of the test's grid, run enough cells to have every value beside every other one.

    With IVFRAME_FULL_MATRIX=1 in the environment, every cell runs.
    """
    test.is_in_pairs = True
    return test


def covering_pairs(cells):
    """The positions of a greedy choice among `cells`, each a dict of parameter to value."""
    pairs = [set(combinations(((k, id(v)) for k, v in cell.items()), 2)) for cell in cells]
    chosen, missing = [], set().union(*pairs)
    while missing:
        chosen.append(max(range(len(cells)), key=lambda i: len(pairs[i] & missing)))
        missing -= pairs[chosen[-1]]
    return chosen or list(range(len(cells)))


def pytest_collection_modifyitems(items):
    grids = defaultdict(list)
    for item in [] if os.environ.get("IVFRAME_FULL_MATRIX") else items:
        if hasattr(getattr(item, "function", None), "is_in_pairs"):
            grids[item.function].append(item)
    spare = set()
    for grid in grids.values():
        chosen = covering_pairs([item.callspec.params for item in grid])
        spare |= set(grid) - {grid[position] for position in chosen}
    items[:] = [item for item in items if item not in spare]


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


@pytest.fixture(scope="session")
def fetch_remembering():
    """`fetch`, where the steps of time are checked once for each query and set of times."""
    fetch, answers = PrivateDatabase.fetch, {}

    def remembering(database, sql):
        table = re.search(r"\bkept_\d+\b", sql)
        if not (table and sql.startswith("-- The distances between successive times")):
            return fetch(database, sql)
        columns = ", ".join(sorted(set(re.findall(r"\bc\d+\b", sql))))
        key = (sql, *fetch(database, f"SELECT sum(hash({columns})) FROM {table[0]}"))
        if key not in answers:
            answers[key] = fetch(database, sql)
        return answers[key]

    return remembering


@pytest.fixture(scope="module", autouse=True)
def thrifty(request, connect_sharing, fetch_remembering):
    if not request.module.__name__.startswith(OF_NUMBERS):
        yield
        return
    with pytest.MonkeyPatch.context() as patch, ThreadpoolController().limit(limits=1):
        patch.setattr(duckdb, "connect", connect_sharing)
        patch.setattr(PrivateDatabase, "fetch", fetch_remembering)
        yield
