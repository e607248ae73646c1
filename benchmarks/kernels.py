"""Times both kernels by width, source and covariance: the evidence for `compute="auto"`."""

import sys
from dataclasses import replace

from harness import measure, print_header, print_row, simulated

ROWS, MOST_CONTROLS = 3_000_000, 46
SOURCES = {"polars": "ivframe", "relation": "ivframe, DuckDB relation"}
# A title, the number of columns, and the job's settings.
WORK = [
    *(("robust", columns, {}) for columns in (7, 12, 20, 52)),
    ("1M integer clusters", 12, {"cluster": "g"}),
    *(("50 text clusters", columns, {"cluster": "state"}) for columns in (12, 52)),
    *(("1M text clusters", columns, {"cluster": "firm"}) for columns in (12, 52)),
    ("HAC, 4 lags", 12, {"lags": 4}),
    ("robust CUE", 12, {"estimator": "cue"}),
    ("CUE, 50 text clusters", 12, {"estimator": "cue", "cluster": "state"}),
]


def main():
    """An argument keeps only the work whose title contains it."""
    wide = simulated(ROWS, MOST_CONTROLS, repeats=2)
    print_header("Work", "Columns", "Source", "sql", "arrow", "auto")
    for title, columns, settings in WORK:
        if all(word in title for word in sys.argv[1:]):
            for source, tool in SOURCES.items():
                job = replace(wide, tool=tool, exog=wide.exog[: columns - 6], **settings)
                results = [measure(replace(job, compute=c)) for c in ("sql", "arrow", "auto")]
                print_row(title, columns, source, *(f"{r['seconds']:.2f}" for r in results))


if __name__ == "__main__":
    main()
