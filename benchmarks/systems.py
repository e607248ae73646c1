"""Measures systems of equations beside a bare scan and linearmodels, whose estimates must agree."""

import math
import sys
from dataclasses import replace

import system_data
from harness import measure, print_header, print_row
from system_contenders import SystemJob

MILLION = 1_000_000
GLS = {"method": "gls"}
# The table (shape, periods, equations, share of holes), and the fits made on it.
CASES = {
    "sureg-1m": (("wide", MILLION, 3, 0.0), [("sureg", {}), ("sureg", {"compute": "sql"})]),
    "holes-10m": (
        ("wide", 10 * MILLION, 3, 0.2),
        [
            ("suregub", {}),
            ("suregub", {"compute": "sql"}),
            ("suregub", GLS),
            ("suregub", {**GLS, "iterate": True}),
            ("suregub", {**GLS, "vcov": "robust"}),
        ],
    ),
    "long-50": (
        ("long", 100_000, 50, 0.2),
        [("suregub", {}), ("suregub", GLS), ("suregub", {**GLS, "iterate": True})],
    ),
    "long-50-400k": (("long", 400_000, 50, 0.2), [("suregub", GLS)]),
}


def run_case(name):
    (shape, _, equations, holes), fits = table, _ = CASES[name]
    path, agrees = system_data.file(*table), True
    base = SystemJob("bare scan", path, equations if shape == "wide" else None, "")
    jobs = [replace(base, tool="ivframe", estimator=e, options=o) for e, o in fits]
    jobs = [replace(job, repeats=1) if shape == "long" else job for job in jobs]
    jobs += [base] if holes else [base, replace(base, tool="linearmodels")]
    results = [measure(job, "system_contenders.py") for job in jobs]
    ours = results[0]
    for job, result in zip(jobs, results, strict=True):
        if job.tool == "linearmodels":
            agrees = all(math.isclose(ours[k], result[k], rel_tol=1e-7) for k in ("estimate", "se"))
        options = ", ".join(f"{key}={value!r}" for key, value in job.options.items())
        best, first = result["seconds"], result["first"]
        print_row(
            name,
            f"`{job.estimator}({options})`" if job.estimator else job.tool,
            f"{best:.3g} ({first:.3g})",
            f"{result['gigabytes']:.2f}",
            result.get("scans", ""),
            f"{best / ours['seconds']:.1f} ({first / ours['first']:.1f})",
            ("yes" if agrees else "NO") if job.tool == "linearmodels" else "",
        )
    return agrees


if __name__ == "__main__":
    print_header("Case", "Tool", "Best s (first)", "Peak GB", "Scans", "x the first row", "Agrees")
    verdicts = [run_case(name) for name in sys.argv[1:] or CASES]
    sys.exit(0 if all(verdicts) else 1)
