"""Measures ivframe beside its peers, and checks that their estimates agree.

The first run writes about 12 GB to benchmarks/.data and installs the peers in benchmarks/.peers.
"""

import argparse
import math
import subprocess
import sys
from dataclasses import replace

import data
from contenders import Job
from harness import PEERS, measure, print_header, print_row, simulated

MILLION = 1_000_000


def griliches():
    path = data.FOLDER / "griliches.parquet"
    data.FOLDER.mkdir(exist_ok=True)
    code = "import sys, ivframe; ivframe.datasets.load('griliches').write_parquet(sys.argv[1])"
    subprocess.run([sys.executable, "-c", code, path], check=True)
    exog, instruments = ["s", "expr", "tenure", "rns", "smsa"], ["med", "kww", "age", "mrt"]
    return Job("ivframe", [str(path)], "lw", exog, "iq", instruments, "cue", repeats=20)


# Each case is ivframe's job, and the peers that can run it in 24 GB.
CASES = {
    "tsls-1m": (lambda: simulated(MILLION), PEERS),
    "tsls-10m": (lambda: simulated(10 * MILLION), PEERS),
    "tsls-100m": (lambda: simulated(100 * MILLION), []),
    "cluster-10m": (lambda: simulated(10 * MILLION, cluster="g"), ["pyfixest"]),
    "cue-1m": (lambda: simulated(MILLION, estimator="cue"), ["linearmodels"]),
    "cue-griliches": (griliches, ["linearmodels"]),
}


def agrees(ours, theirs, estimator):
    if estimator == "cue":
        # A peer's optimiser stops near the minimum, so our J must be at least as low.
        is_close = abs(theirs["estimate"] - ours["estimate"]) < 0.02 * ours["se"]
        return is_close and ours["j"] - 1e-7 <= theirs["j"] < ours["j"] + 0.01
    return all(math.isclose(ours[key], theirs[key], rel_tol=1e-7) for key in ("estimate", "se"))


def run_case(name):
    make_job, peers = CASES[name]
    job = make_job()
    results = {
        "ivframe": measure(job),
        "bare scan": measure(replace(job, tool="bare scan")),
        'ivframe, `compute="sql"`': measure(replace(job, compute="sql")),
        **{peer: measure(replace(job, tool=peer)) for peer in peers},
    }
    ours, all_agree = results["ivframe"], True
    for tool, result in results.items():
        verdict = ""
        if "estimate" in result and result is not ours:
            verdict = "yes" if agrees(ours, result, job.estimator) else f"NO: {result} {ours}"
            all_agree &= verdict == "yes"
        best, first = result["seconds"], result["first"]
        figures = (
            f"{best:.3g} ({first:.3g})",
            f"{result['gigabytes']:.2f}",
            f"{best / results['bare scan']['seconds']:.1f}",
            f"{best / ours['seconds']:.1f} ({first / ours['first']:.1f})",
        )
        print_row(name, tool, *figures, verdict)
    return all_agree


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)} (default: all)")
    names = parser.parse_args().cases or list(CASES)
    if unknown := set(names) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    print_header(
        "Case", "Tool", "Best s (first)", "Peak GB", "x bare scan", "x ivframe (first)", "Agrees"
    )
    verdicts = [run_case(name) for name in names]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
