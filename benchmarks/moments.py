"""Measures making a moment table of 10M rows, and fitting on it in place of the rows."""

import sys
from dataclasses import dataclass

import data
from contenders import main
from harness import measure, print_header, print_row

ROWS = 10_000_000
COLUMNS = ["y", "d", *data.controls(), *data.INSTRUMENTS]
MODEL = f"y ~ {' + '.join(data.controls())} + [d ~ {' + '.join(data.INSTRUMENTS)}]"
TABLES = {
    "unadjusted": {},
    "robust": {"robust": True},
    "robust, 50 clusters": {"robust": True, "cluster": "state"},
}
FITS = [
    "iv.tsls(source, MODEL)",
    "iv.tsls(source, MODEL, vcov='robust')",
    "iv.tsls(source, MODEL, cluster='state')",
    "iv.cue(source, MODEL)",
    "iv.tsls(source, MODEL, vcov='robust').diagnostics()",
]
STORED = data.FOLDER / "moments.parquet"


@dataclass
class Job:
    """It makes a table with `options`, or else times `call` on the rows or the stored table."""

    tool: str
    files: list[str]
    options: dict | None = None
    call: str | None = None
    repeats: int = 1


def make(job):
    import ivframe as iv

    def work():
        frame = iv.moments(job.files, COLUMNS, **job.options).to_frame()
        frame.write_parquet(STORED)
        return {"rows": frame.height}

    return work


def fit(job):
    import ivframe as iv

    source = iv.Moments.from_frame(STORED) if job.tool == "moments" else job.files
    names = {"iv": iv, "source": source, "MODEL": MODEL}
    return lambda: {"statistics": eval(job.call, names).tidy()["statistic"].to_list()}


def report():
    files = data.files(ROWS)
    print_header("`iv.moments` of 12 columns", "Seconds", "Peak GB", "Rows stored")
    for name, options in TABLES.items():
        made = measure(Job("make", files, options), "moments.py")
        print_row(name, f"{made['seconds']:.2g}", f"{made['gigabytes']:.2f}", f"{made['rows']:,}")
    print()
    print_header("Fit", "From the rows, s", "From the table, ms", "Largest relative difference")
    for call in FITS:
        rows = measure(Job("rows", files, call=call), "moments.py")
        table = measure(Job("moments", files, call=call, repeats=20), "moments.py")
        pairs = zip(rows["statistics"], table["statistics"], strict=True)
        gap = max(abs(ours / theirs - 1) for theirs, ours in pairs if theirs)
        times = f"{rows['seconds']:.2g}", f"{1e3 * table['seconds']:.1f}"
        print_row(f"`{call}`", *times, f"{gap:.0e}")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        main(Job, {"make": make, "rows": fit, "moments": fit})
    else:
        report()
