"""Measures ivframe beside its peers, checks that they agree, and keeps the times in results.csv.

The first run writes about 4 GB to benchmarks/.data and installs the peers in benchmarks/.peers.
"""

import argparse
import math
import subprocess
import sys
from dataclasses import replace
from functools import partial

import data
import results
from contenders import Job
from harness import PEERS, measure, print_header, print_row, simulated

MILLION = 1_000_000
# Jobs that fit another model, or other rows, than their case's first.
NOT_COMPARED = {results.BARE_SCAN, "ivframe, without the factor"}


def beside(job, peers):
    """`peers` has each one's number of runs."""
    return {
        results.OURS: job,
        **({} if job.in_memory else {results.BARE_SCAN: replace(job, tool="bare scan")}),
        **{peer: replace(job, tool=peer, repeats=runs) for peer, runs in peers.items()},
    }


def from_files(rows, peers, **settings):
    return beside(simulated(rows, **settings), peers)


def in_memory(rows, runs):
    return beside(simulated(rows, in_memory=True, repeats=runs), dict.fromkeys(PEERS, runs))


def listed(times):
    job = simulated(10 * MILLION, repeats=1)
    return {results.OURS: replace(job, files=job.files * times)}


def factor():
    job = replace(simulated(10 * MILLION), files=data.with_factor(10 * MILLION))
    return {
        results.OURS: replace(job, added_to_model=" + C(county)"),
        "ivframe, levels as text": replace(job, added_to_model=" + county_name"),
        "ivframe, factor absorbed": replace(job, added_to_model=" | county", repeats=2),
        "ivframe, without the factor": job,
    }


def griliches():
    path = data.FOLDER / "griliches.parquet"
    data.FOLDER.mkdir(exist_ok=True)
    code = "import sys, ivframe; ivframe.datasets.load('griliches').write_parquet(sys.argv[1])"
    subprocess.run([sys.executable, "-c", code, path], check=True)
    exog, instruments = ["s", "expr", "tenure", "rns", "smsa"], ["med", "kww", "age", "mrt"]
    job = Job("ivframe", [str(path)], "lw", exog, "iq", instruments, "cue", repeats=20)
    return beside(job, {"linearmodels": 20})


# A peer's first run is its slowest by far, so it gets a second unless that gains it little.
SLOW_PEERS = {"polars-reg": 2, "pyfixest": 2, "linearmodels": 1}
# Each case gives its jobs by name. It has the peers that can run it in 24 GB.
CASES = {
    "memory-1k": partial(in_memory, 1_000, runs=200),
    "memory-100k": partial(in_memory, 100_000, runs=15),
    "memory-1m": partial(in_memory, MILLION, runs=3),
    "tsls-1m": partial(from_files, MILLION, {**dict.fromkeys(PEERS, 3), "linearmodels": 2}),
    "tsls-10m": partial(from_files, 10 * MILLION, SLOW_PEERS),
    "tsls-100m": partial(listed, 10),
    "tsls-1b": partial(listed, 100),
    "wide-2m": partial(
        from_files, 2 * MILLION, {"polars-reg": 2, "pyfixest": 2}, n_controls=40, n_instruments=10
    ),
    "factor-10m": factor,
    "cluster-10m": partial(from_files, 10 * MILLION, {"pyfixest": 1}, cluster="g"),
    "cue-1m": partial(from_files, MILLION, {"linearmodels": 1}, estimator="cue"),
    "cue-griliches": griliches,
}


def agrees(ours, theirs, estimator):
    if estimator == "cue":
        # A peer's optimiser stops near the minimum, so our J must be at least as low.
        is_close = abs(theirs["estimate"] - ours["estimate"]) < 0.02 * ours["se"]
        return is_close and ours["j"] - 1e-7 <= theirs["j"] < ours["j"] + 0.01
    return all(math.isclose(ours[key], theirs[key], rel_tol=1e-7) for key in ("estimate", "se"))


def counts_each_listing(job, found):
    """One file listed n times has n times its rows, its estimate, and 1 / n of its variance."""
    times, once = len(job.files), measure(replace(job, files=job.files[:1]))
    expected = {**once, "se": once["se"] / math.sqrt(times)}
    return found["nobs"] == times * once["nobs"] and agrees(found, expected, job.estimator)


def run_case(name):
    """Its results are kept only if they all agree."""
    jobs, measured, all_agree = CASES[name](), {}, True
    for tool, job in jobs.items():
        found = measured[tool] = {**measure(job), "runs": job.repeats}
        verdict = None
        if len(set(job.files)) < len(job.files):
            verdict = counts_each_listing(job, found)
        elif tool not in {results.OURS, *NOT_COMPARED}:
            verdict = agrees(measured[results.OURS], found, job.estimator)
        all_agree &= verdict is not False
        said = {None: "", True: "yes", False: f"NO: {measured}"}[verdict]
        print_row(name, tool, *results.figures(found, measured[results.OURS]), said)
    if all_agree:
        results.keep(name, measured)
    return all_agree


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)} (default: all)")
    names = parser.parse_args().cases or list(CASES)
    if unknown := set(names) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    print_header("Case", "Tool", *results.HEADINGS, "Agrees")
    verdicts = [run_case(name) for name in names]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
