"""The sizes that decide which path the data take. They are no part of the public interface.

Code reads one as `tuning.NAME` at the time of use, so that `overridden` can send a few rows down
the path of millions. A size that no test varies stays beside the code that uses it.
"""

from collections.abc import Iterator
from contextlib import contextmanager

# Sources

# The most rows in a batch from polars, and in one from DuckDB.
MOST_POLARS_BATCH_ROWS = 131_072
DUCKDB_BATCH_ROWS = 65_536
# A text file's first block is small, since it alone is read to find the layout.
TEXT_FIRST_BLOCK_BYTES = 2 << 20
TEXT_BLOCK_BYTES = 8 << 20
# The end of each block waits for the next, so that the last one holds all of a footer.
TEXT_TAIL_BYTES = 1 << 14
# The rows from which the types of a text file's columns are told.
TEXT_ROWS_INSPECTED = 10_000
# A Stata file is read in pieces of this many cells (8 MB).
STATA_PIECE_CELLS = 1_000_000
# A source of fewer cells than this (16 MB) is read once and kept.
MOST_KEPT_CELLS = 2_000_000

# Scans

# The most rows whose scores are formed at once, so that they stay in the processor's cache.
MOST_BLOCK_ROWS = 12_000
# Fewer dummies than this are multiplied faster in full.
FEWEST_SPARSE_DUMMIES = 16
# The largest table of groups' totals (160 MB), and how many of its rows are handed on at a time.
MOST_TOTALS_CELLS = 20_000_000
TOTALS_BLOCK_ROWS = 16_384
# Running sums over time are formed in blocks of this many cells.
RUNNING_SUM_BLOCK_CELLS = 100_000
# The largest subsample in memory (16 MB), unless that would be too few rows for the columns.
MOST_SUBSAMPLE_CELLS = 2_000_000
# The most in a moment table's sums by cluster (2 GB).
MOST_CLUSTER_CELLS = 250_000_000
# One scan serves CUE's whole search up to this many products of an instrument and a regressor or
# the outcome. Its cost grows with their square.
MOST_CUE_PRODUCTS = 1_000

# Systems and groups

# A long table is widened in pieces of this many cells.
PIVOT_PIECE_CELLS = 500_000
# Up to this many patterns of observed equations, each has its Gram matrix and needs no more scans.
MOST_PATTERNS = 1_024
# Up to this many equations, a pattern indexes a table, which is quicker than sorting.
MOST_EQUATIONS_INDEXED = 12
# Batched groups are gathered this many cells at a time (64 MB), and padded in blocks of this many.
GROUP_GATHERED_CELLS = 8_000_000
GROUP_BLOCK_CELLS = 100_000
# A larger group goes to a temporary file.
MOST_GROUP_CELLS = 2_000_000

# Fixed effects

# The rows buffered before they are added into pairs of levels, and the most pairs kept in memory.
EFFECT_BUFFER_ROWS = 2_000_000
MOST_LEVEL_PAIRS = 4_000_000
# The most work for which the equations of one effect are written out.
MOST_EFFECT_PRODUCTS = 100_000_000
# The most entries in the preconditioner's factors. Past it, only the diagonal is used.
MOST_PRECONDITIONER_FILL = 10_000_000
# The most conjugate gradient steps in one solve.
MOST_EFFECT_ITERATIONS = 10_000
# Up to this many levels, the rank of three or more effects is found exactly.
MOST_LEVELS_RANKED = 1_000

# Spark

# Spark takes this many first rows from every partition, before it keeps as many in all.
SPARK_FIRST_ROWS = 2_000
# From this width a partition's sums pass 64 KB, and this many tasks add them up before one does.
SPARK_LARGE_SUM_WIDTH = 90
SPARK_ADDERS = 32
# Numbers that one query may return (480 MB), which is within Spark's default limit on a result.
SPARK_MOST_RETURNED = 60_000_000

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
