"""Measures absorbed effects beside pyfixest and R's fixest, and `by=` beside one fit.

`python effects.py NAME...` runs only the cases named. fixest runs if `Rscript` is on the path, and
then needs R's packages fixest, arrow and jsonlite.
"""

import math
import shutil
import sys
from dataclasses import dataclass, replace

import data
import effects_data
from contenders import main
from harness import measure, print_header, print_row

MILLION = 1_000_000
COLUMNS = ["y", "d", "a", "b", *data.controls(), *data.INSTRUMENTS]
CONTROLS, FIRST_STAGE = " + ".join(data.controls()), f"d ~ {' + '.join(data.INSTRUMENTS)}"
ABSORBING = f"y ~ {CONTROLS} | a + b | {FIRST_STAGE}"
SINGLE = f"y ~ {CONTROLS} | {FIRST_STAGE}"
SYSTEM = ["y ~ x1 + x2 + x3", "d ~ z1 + z2 + z3", "z4 ~ x4 + x5 + x6"]
PEERS = ["pyfixest", "pyfixest, LSMR", "fixest"]
SECONDS_FOR_A_PEER = 300
# The design, the rows, the runs of each tool, and the peers.
CASES = {
    "crossed-5m": ("crossed", 5 * MILLION, 2, ["pyfixest", "fixest"]),
    "crossed-10m": ("crossed", 10 * MILLION, 2, ["pyfixest", "fixest"]),
    "workers-10m": ("workers", 10 * MILLION, 1, PEERS),
    "crossed-100m": ("crossed", 100 * MILLION, 1, []),
}


@dataclass
class Job:
    tool: str
    files: list[str]
    model: str | list[str] = ABSORBING
    by: str | None = None
    cluster: str | None = "a"
    repeats: int = 2


def ivframe(job):
    from ivframe import sureg, tsls

    estimator = tsls if isinstance(job.model, str) else sureg

    def work():
        options = {"cluster": job.cluster} if job.cluster else {"vcov": "robust"}
        table = estimator(job.files, job.model, by=job.by, **options).tidy()
        return {"estimate": table["estimate"][-1]}

    return work


def pyfixest(job):
    import pandas as pd
    import pyfixest

    # Its preconditioned solver, which is meant for poorly connected designs.
    options = {"demeaner": pyfixest.LsmrDemeaner()} if "LSMR" in job.tool else {}

    def work():
        rows, vcov = pd.read_parquet(job.files, columns=COLUMNS), {"CRV1": job.cluster}
        fit = pyfixest.feols(job.model, rows, vcov=vcov, copy_data=False, **options)
        return {"estimate": fit.coef()["d"]}

    return work


def absorbed(names):
    print_header("Case", "Tool", "Best s (first)", "Peak GB", "x ivframe", "Estimate differs by")
    for name in names:
        design, rows, repeats, peers = CASES[name]
        job = Job("ivframe", effects_data.files(design, rows), repeats=repeats)
        own = measure(job, "effects.py")
        print_row(name, "ivframe", *cells(own, own), "")
        for peer in peers:
            if peer == "fixest" and not shutil.which("Rscript"):
                print_row(name, peer, "not installed", "", "", "")
                continue
            script = "fixest.R" if peer == "fixest" else "effects.py"
            found = measure(replace(job, tool=peer), script, SECONDS_FOR_A_PEER)
            if found is None:
                print_row(name, peer, f"stopped after {SECONDS_FOR_A_PEER}", "", "", "")
                continue
            assert math.isclose(found["estimate"], own["estimate"], rel_tol=1e-6), (found, own)
            difference = abs(found["estimate"] / own["estimate"] - 1)
            print_row(name, peer, *cells(found, own), f"{difference:.0e}")


def cells(found, own):
    times = f"{found['seconds']:.3g} ({found['first']:.3g})"
    return times, f"{found['gigabytes']:.2f}", f"{found['seconds'] / own['seconds']:.1f}"


def grouped():
    print_header("On 10M rows", "One fit", "`by=` 10,000 groups", "x one fit")
    files = effects_data.files("crossed", 10 * MILLION)
    for title, model in (("2SLS", SINGLE), ("SUR of three equations", SYSTEM)):
        for cluster in (None, "b"):
            job = Job("ivframe", files, model, cluster=cluster)
            one, many = (measure(replace(job, by=by), "effects.py") for by in (None, "a"))
            print_row(
                f"{title}, {'clustered' if cluster else 'robust'}",
                *(f"{r['seconds']:.3g} s, {r['gigabytes']:.2f} GB" for r in (one, many)),
                f"{many['seconds'] / one['seconds']:.1f}",
            )


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        main(Job, {"ivframe": ivframe, "pyfixest": pyfixest, "pyfixest, LSMR": pyfixest})
    else:
        wanted = sys.argv[1:] or [*CASES, "by"]
        if cases := [name for name in wanted if name != "by"]:
            absorbed(cases)
        if "by" in wanted:
            print()
            grouped()
