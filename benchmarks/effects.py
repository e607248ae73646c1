"""Measures absorbed effects beside pyfixest, and `by=` beside one fit.

`python effects.py NAME...` runs only the cases named.
"""

import math
import sys
from dataclasses import dataclass, replace

import data
import effects_data
from contenders import main
from harness import measure, print_header, print_row

MILLION = 1_000_000
COLUMNS = ["y", "d", "a", "b", *data.controls(), *data.INSTRUMENTS]
CONTROLS, FIRST_STAGE = " + ".join(data.controls()), f"d ~ {' + '.join(data.INSTRUMENTS)}"
# The design, the rows, and how many times pyfixest runs.
CASES = {
    "crossed-5m": ("crossed", 5 * MILLION, 2),
    "crossed-10m": ("crossed", 10 * MILLION, 2),
    "workers-10m": ("workers", 10 * MILLION, 1),  # pyfixest takes over 7 minutes
    "crossed-100m": ("crossed", 100 * MILLION, 0),
}


@dataclass
class Job:
    tool: str
    files: list[str]
    effects: bool = True
    by: str | None = None
    cluster: str | None = "a"
    repeats: int = 2

    @property
    def model(self):
        return f"y ~ {CONTROLS} | {'a + b | ' * self.effects}{FIRST_STAGE}"


def ivframe(job):
    from ivframe import tsls

    def work():
        options = {"cluster": job.cluster} if job.cluster else {"vcov": "robust"}
        table = tsls(job.files, job.model, by=job.by, **options).tidy()
        return {"estimate": table["estimate"][-1]}

    return work


def pyfixest(job):
    import pandas as pd
    import pyfixest

    def work():
        rows = pd.read_parquet(job.files, columns=COLUMNS)
        fit = pyfixest.feols(job.model, rows, vcov={"CRV1": job.cluster}, copy_data=False)
        return {"estimate": fit.coef()["d"]}

    return work


def absorbed(names):
    print_header("Case", "Tool", "Best s (first)", "Peak GB", "x ivframe")
    for name in names:
        design, rows, peer_repeats = CASES[name]
        job = Job("ivframe", effects_data.files(design, rows), repeats=2 if peer_repeats else 1)
        jobs = [job, *[replace(job, tool="pyfixest", repeats=peer_repeats)] * bool(peer_repeats)]
        results = [measure(each, "effects.py") for each in jobs]
        for each, r in zip(jobs, results, strict=True):
            assert math.isclose(r["estimate"], results[0]["estimate"], rel_tol=1e-6), results
            times, ratio = (
                f"{r['seconds']:.3g} ({r['first']:.3g})",
                r["seconds"] / results[0]["seconds"],
            )
            print_row(name, each.tool, times, f"{r['gigabytes']:.2f}", f"{ratio:.1f}")


def grouped():
    print_header("2SLS on 10M rows", "One fit", "10,000 groups", "x one fit")
    for cluster in (None, "b"):
        job = Job("ivframe", effects_data.files("crossed", 10 * MILLION), False, cluster=cluster)
        one, many = (measure(replace(job, by=by), "effects.py") for by in (None, "a"))
        cells = (f"{r['seconds']:.3g} s, {r['gigabytes']:.2f} GB" for r in (one, many))
        print_row(
            "clustered" if cluster else "robust", *cells, f"{many['seconds'] / one['seconds']:.1f}"
        )


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        main(Job, {"ivframe": ivframe, "pyfixest": pyfixest})
    else:
        wanted = sys.argv[1:] or [*CASES, "by"]
        absorbed([name for name in wanted if name != "by"])
        if "by" in wanted:
            print()
            grouped()
