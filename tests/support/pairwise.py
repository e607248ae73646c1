"""A pytest plugin that runs only some cells of a large grid of parameters."""

import os
from collections import defaultdict
from itertools import combinations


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
