"""Times both kernels by width, source and covariance: the evidence for `compute="auto"`."""

from dataclasses import replace

from harness import measure, print_header, print_row, simulated

ROWS, MOST_CONTROLS = 3_000_000, 46
SOURCES = {"polars": "ivframe", "relation": "ivframe, DuckDB relation"}
WORK = [
    *((f"robust, {n + 6} columns", n, {}) for n in (6, 14, 26, 46)),
    *((f"1M clusters, {n + 6} columns", n, {"cluster": "g"}) for n in (6, 46)),
    ("HAC, 4 lags, 12 columns", 6, {"lags": 4}),
    ("robust CUE, 12 columns", 6, {"estimator": "cue"}),
    ("clustered CUE, 12 columns", 6, {"estimator": "cue", "cluster": "g"}),
]


def main():
    wide = simulated(ROWS, MOST_CONTROLS, repeats=2)
    jobs = {
        "robust, 4 columns": replace(wide, exog=wide.exog[:1], instruments=wide.instruments[:1]),
        "robust, 8 columns": replace(wide, exog=wide.exog[:2]),
        **{name: replace(wide, exog=wide.exog[:n], **settings) for name, n, settings in WORK},
    }
    print_header("Work", "Source", "sql, s", "arrow, s", "auto, s", "auto runs")
    for name, job in jobs.items():
        for source, tool in SOURCES.items():
            results = [
                measure(replace(job, tool=tool, compute=c)) for c in ("sql", "arrow", "auto")
            ]
            times = (f"{result['seconds']:.2f}" for result in results)
            print_row(name, source, *times, results[-1]["kernels"])


if __name__ == "__main__":
    main()
