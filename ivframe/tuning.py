"""The sizes that decide which path the data take. They are no part of the public interface.

Code reads one as `tuning.NAME` at the time of use, so that `overridden` can send a few rows down
the path of millions. A size that no test varies stays beside the code that uses it.
"""

from collections.abc import Iterator
from contextlib import contextmanager

# Sources

# A text file's first block is small, since it alone is read to find the layout.
TEXT_FIRST_BLOCK_BYTES = 2 << 20
TEXT_BLOCK_BYTES = 8 << 20
# The end of each block waits for the next, so that the last one holds all of a footer.
TEXT_TAIL_BYTES = 1 << 14
# The rows from which the types of a text file's columns are told.
TEXT_ROWS_INSPECTED = 10_000
# A Stata file is read in pieces of this many cells (8 MB).
STATA_PIECE_CELLS = 1_000_000

# After a fit

# Linear combinations of the coefficients are computed in blocks of this many cells (4 MB).
COMBINATION_BLOCK_CELLS = 500_000
# Margins take at least this many rows at a time, or a wide model would go row by row.
FEWEST_MARGIN_ROWS = 500
# The largest file of a fit, which `load` parses whole.
MOST_SAVED_BYTES = 1_000_000_000

_DEFAULTS = {name: size for name, size in globals().items() if name.isupper()}


@contextmanager
def overridden(**sizes: int) -> Iterator[None]:
    """Other sizes for a while, in every thread and in the tasks that are sent to Spark."""
    before = {name: globals()[name] for name in sizes}
    globals().update(sizes)
    try:
        yield
    finally:
        globals().update(before)


def overrides() -> dict[str, int]:
    """The sizes that are not at their defaults."""
    return {name: globals()[name] for name, size in _DEFAULTS.items() if globals()[name] != size}
