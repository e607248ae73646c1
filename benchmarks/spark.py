"""Measures fits on a Spark cluster of two executors on this machine, beside fits on the files.

`python spark.py ROWS [WORK...]` runs one size. Each size has a cluster of its own, so that the
driver's peak memory is that size's. Past 10M rows, one file is listed several times.
It needs the `spark` extra and Java.
"""

import json
import math
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import data
from harness import print_header, print_row

sys.path.append(str(Path(__file__).parents[1] / "tests"))

MILLION = 1_000_000
CONTROLS, INSTRUMENTS = " + ".join(data.controls()), " + ".join(data.INSTRUMENTS)
MODEL = f"y ~ {CONTROLS} + [d ~ {INSTRUMENTS}]"
# The estimator, its model and its options.
WORK = {
    "robust": ("tsls", MODEL, {"vcov": "robust"}),
    "robust, sql": ("tsls", MODEL, {"vcov": "robust", "compute": "sql"}),
    "robust, arrow": ("tsls", MODEL, {"vcov": "robust", "compute": "arrow"}),
    "1M clusters": ("tsls", MODEL, {"cluster": "g"}),
    "cue": ("cue", MODEL, {}),
    "probit": ("probit", f"I(y > 1) ~ {CONTROLS} + d", {}),
}
PLAN = {10 * MILLION: list(WORK), 100 * MILLION: ["robust, arrow"]}


def measure(rows, names):
    from support.spark_cluster import cluster

    import ivframe as iv

    size = min(rows, data.ROWS_PER_FILE)
    files = data.files(size) * (rows // size)
    with tempfile.TemporaryDirectory() as scratch:
        log = Path(scratch) / "events"
        log.mkdir()
        with cluster(Path(scratch), settings(log)) as (spark, _):
            frame = spark.read.parquet(*files)
            returned = counting_results(type(frame))
            for compute in ("sql", "arrow"):  # starts the executors' JVMs and Pythons
                iv.tsls(
                    spark.read.parquet(*data.files(MILLION)), MODEL, vcov="robust", compute=compute
                )
            found = []
            for name in names:
                estimator, model, options = WORK[name]
                returned.clear()
                started = time.time()
                fit = getattr(iv, estimator)(frame, model, **options)
                found.append((name, fit, started, time.time(), sum(returned)))
            python = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
            jvm = peak_gigabytes(spark.sparkContext._gateway.proc.pid)
        events = [json.loads(line) for each in log.iterdir() for line in each.open()]
    for name, fit, started, ended, sums in found:
        estimator, model, options = WORK[name]
        before = time.perf_counter()
        local = getattr(iv, estimator)(files, model, **options)
        alone = time.perf_counter() - before
        assert all(math.isclose(fit.se[t], se, rel_tol=1e-6) for t, se in local.se.items()), name
        jobs, tasks, reports = activity(events, started, ended)
        print_row(
            f"{rows // MILLION}M",
            name,
            f"{ended - started:.1f}",
            f"{alone:.1f}",
            fit.explain().tidy().height,
            jobs,
            tasks,
            f"{sums:,}",
            f"{reports / 1e3:,.0f}",
            f"{python:.2f} + {jvm:.2f}",
        )


def settings(log):
    return {
        "spark.master": "local-cluster[2,1,4096]",
        "spark.executor.memory": "4g",
        "spark.eventLog.enabled": "true",
        "spark.eventLog.dir": log,
        "spark.eventLog.compress": "false",
        "spark.eventLog.rolling.enabled": "false",
    }


def counting_results(frame_class):
    """The list gets the size of each result that is brought to the driver."""
    sizes, to_arrow = [], frame_class.toArrow

    def counted(frame):
        table = to_arrow(frame)
        sizes.append(table.nbytes)
        return table

    frame_class.toArrow = counted
    return sizes


def activity(events, started, ended):
    """The jobs and tasks between two times, and the bytes that those tasks sent to the driver."""

    def is_within(milliseconds):
        return started <= milliseconds / 1000 <= ended

    jobs = [
        e for e in events if e["Event"].endswith("JobStart") and is_within(e["Submission Time"])
    ]
    tasks = [e for e in events if e["Event"].endswith("TaskEnd")]
    tasks = [e for e in tasks if is_within(e["Task Info"]["Launch Time"])]
    return len(jobs), len(tasks), sum(e["Task Metrics"]["Result Size"] for e in tasks)


def peak_gigabytes(pid):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(int(sys.argv[1]), sys.argv[2:] or list(WORK))
    else:
        print_header(
            *("Rows", "Work", "Spark s", "Files s", "Scans", "Jobs", "Tasks"),
            *("Sums returned, bytes", "All task results, KB", "Driver GB, Python + JVM"),
        )
        for rows, names in PLAN.items():
            subprocess.run([sys.executable, __file__, str(rows), *names], check=True)
