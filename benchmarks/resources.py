"""Start-up times, and HAC with lags on unsorted rows under a cap on memory.

python benchmarks/resources.py [--rows 100000000] [--memory 2GB]
"""

import argparse
import json
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import data
from harness import print_header, print_row

MODEL = "y ~ lag(y) + [d ~ z1 + z2]"
STARTS = 11
IMPORT = (
    "import polars, time; t = time.perf_counter(); import ivframe; print(time.perf_counter() - t)"
)
# A prime, so that multiplying by it scatters the times and repeats none.
SHUFFLER = 2_654_435_761


def start_up():
    def seconds(*arguments):
        started = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        return time.perf_counter() - started

    jobs = {
        "`import ivframe` after polars": lambda: float(
            subprocess.check_output([sys.executable, "-c", IMPORT])
        ),
        "`ivframe --help`": lambda: seconds("-m", "ivframe", "--help"),
        "Python with polars alone": lambda: seconds("-c", "import polars"),
    }
    print_header("Start-up", f"Seconds, median of {STARTS}")
    for name, job in jobs.items():
        print_row(name, f"{statistics.median(job() for _ in range(STARTS)):.3f}")


def fit(rows, memory, folder):
    """One file is listed as often as it takes, and every row gets a period of its own."""
    import polars as pl

    import ivframe as iv

    size = min(rows, data.ROWS_PER_FILE)
    listed = pl.scan_parquet(data.files(size) * (rows // size), row_index_name="row")
    source = listed.with_columns(t=pl.col("row").cast(pl.Int64) * SHUFFLER % rows)
    with iv.resources(memory=memory, spill_folder=folder):
        started = time.perf_counter()
        found = iv.tsls(source, MODEL, vcov=iv.HAC(4), time="t")
        seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    scans = found.explain().tidy().select("purpose", "seconds").rows()
    print(json.dumps([found.glance()["nobs"].item(), seconds, peak, scans]))


def size_of(folder):
    total = 0
    with suppress(FileNotFoundError):  # files come and go
        for file in folder.rglob("*"):
            total += file.stat().st_size
    return total


def spilling(rows, memory):
    data.files(min(rows, data.ROWS_PER_FILE))
    with tempfile.TemporaryDirectory(dir=data.FOLDER) as folder:
        command = [sys.executable, __file__, f"--rows={rows}", f"--memory={memory}", folder]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            spilled = 0
            while process.poll() is None:
                spilled = max(spilled, size_of(Path(folder)))
                time.sleep(0.2)
            if process.returncode:
                sys.exit("The fit failed.")
            used, seconds, peak, scans = json.load(process.stdout)
        left = len(list(Path(folder).iterdir()))
    print(f"\n`{MODEL}`, HAC(4), memory={memory!r}\n")
    print_header("Rows used", "Seconds", "Peak memory, GB", "Peak spill, GB", "Files left")
    print_row(f"{used:,}", f"{seconds:.0f}", f"{peak / 1e9:.2f}", f"{spilled / 1e9:.1f}", left)
    print()
    print_header("Scan", "Seconds")
    for purpose, seconds in scans:
        print_row(purpose, f"{seconds:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000_000)
    parser.add_argument("--memory", default="2GB")
    parser.add_argument("folder", nargs="?", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.rows > data.ROWS_PER_FILE and arguments.rows % data.ROWS_PER_FILE:
        parser.error(f"Above {data.ROWS_PER_FILE:,}, --rows must be a multiple of it.")
    if arguments.folder:
        fit(arguments.rows, arguments.memory, arguments.folder)
    else:
        start_up()
        spilling(arguments.rows, arguments.memory)
