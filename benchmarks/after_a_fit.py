"""Measures diagnostics and postestimation against the fit that they follow.

Each row runs in a process of its own, so its peak memory is that of the fit and the call.
With the argument `memory`, only the calls that give many rows are measured.
"""

import re
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from multiprocessing import get_context
from pathlib import Path

import data
from contenders import main
from harness import measure, print_header, print_row

MILLION = 1_000_000
IV = f"y ~ {' + '.join(data.controls())} + [d ~ {' + '.join(data.INSTRUMENTS)}]"
CURVED = IV.replace("x1", "x1 + I(x1^2) + x1:x2")
AFTER = {
    IV: ["diagnostics()", "weak_robust()"],
    CURVED: ["margins(dydx='*')", "margins(dydx='*', statistic='pr', lower=0)"],
}
SEARCHES = {
    "ols, unadjusted": ("ols", "y ~ x1 + x2", "unadjusted"),
    "ols, robust": ("ols", "y ~ x1 + x2", "robust"),
    "ols, HAC(4)": ("ols", "y ~ x1 + x2", 4),
    "tsls, robust": ("tsls", "y ~ x1 + [d ~ z1 + z2]", "robust"),
}
# A fit on 200,000 rows, where `g` has 120 levels and `h` 1,000, and a call that gives many rows.
MANY_ROWS = [
    ("ols", "y ~ x + C(g)", "pwcompare('g')"),
    ("ols", "y ~ x + C(h)", "pwcompare('h')"),
    ("ols", "y ~ x + C(h)", "contrast('h', 'grand_mean')"),
    ("ols", "y ~ x + C(g)", "margins(over='h')"),
    ("ols", "y ~ x + C(h)", "margins(over='h')"),
    ("ols", "y ~ x + C(h)", "margins('h')"),
    ("ols", "y ~ x + C(h)", "describe_sample()"),
    ("ols", "y ~ x + I(x^2)", "margins(over='h', at={'x': range(50)})"),
    ("ols", "y ~ x + C(g)", "margins(dydx='*', over='h')"),
    ("probit", "I(y > 0) ~ x + C(g)", "margins(dydx='x', over='h')"),
    ("probit", "I(y > 0) ~ x", "margins(at={'x': range(2_000)})"),
]


@dataclass
class Job:
    """`vcov` is a word or a number of lags. Without a `call`, the fit itself is timed."""

    files: list[str]
    estimator: str
    model: str
    vcov: str | int
    call: str | None = None
    repeats: int = 3
    tool: str = "ivframe"


def ivframe(job):
    import copy

    import ivframe as iv

    vcov = iv.HAC(job.vcov) if isinstance(job.vcov, int) else job.vcov
    time = "t" if job.call == "structural_break()" else None

    def fit():
        return getattr(iv, job.estimator)(job.files, job.model, vcov=vcov, time=time)

    fitted = job.call and fit()

    def work():
        # A copy, because a fit remembers the sums that its tests have asked for.
        table = eval(f"fit.{job.call}", {"fit": copy.copy(fitted)}) if job.call else fit()
        return {"rows": table.tidy().height}

    return work


def after_a_fit():
    print_header("After robust 2SLS on 10M rows", "Best s (first)", "Peak GB", "x the fit")
    for model, calls in AFTER.items():
        job = Job(data.files(10 * MILLION), "tsls", model, "robust")
        results = {c: measure(replace(job, call=c), "after_a_fit.py") for c in (None, *calls)}
        for call, result in results.items():
            best, first = result["seconds"], result["first"]
            figures = f"{result['gigabytes']:.2f}", f"{best / results[None]['seconds']:.1f}"
            fit = "the fit" if model == IV else "the fit with a square and an interaction"
            print_row(f"`{call}`" if call else fit, f"{best:.3g} ({first:.3g})", *figures)


def breaks():
    sizes = (MILLION // 4, MILLION, 4 * MILLION)
    print_header("`structural_break()` after", *(f"{size:,} periods" for size in sizes))
    for name, settings in SEARCHES.items():
        jobs = [Job(data.files(size), *settings, "structural_break()", 1) for size in sizes]
        results = [measure(job, "after_a_fit.py") for job in jobs]
        print_row(name, *(f"{r['seconds']:.3g} s, {r['gigabytes']:.2f} GB" for r in results))


def added_memory(estimator, model, call):
    """The rows of the result, and what the call adds to the peak resident GB. Linux only."""
    import numpy as np
    import polars as pl

    import ivframe as iv

    def gigabytes(name):
        return int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e6

    rng, n = np.random.default_rng(0), 200_000
    levels = {"g": rng.integers(120, size=n), "h": rng.integers(1_000, size=n)}
    rows = pl.DataFrame({"y": rng.normal(size=n), "x": rng.normal(size=n), **levels})
    fit = getattr(iv, estimator)(rows, model)
    Path("/proc/self/clear_refs").write_text("5")
    before = gigabytes("VmRSS")
    height = eval(f"fit.{call}", {"fit": fit}).tidy().height
    return height, gigabytes("VmHWM") - before


def many_rows():
    print_header("Fit", "Call", "Rows", "Added GB")
    for case in MANY_ROWS:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            height, added = process.submit(added_memory, *case).result()
        print_row(f"{case[0]} `{case[1]}`", f"`{case[2]}`", f"{height:,}", f"{added:.2f}")


if __name__ == "__main__":
    if sys.argv[1:] == ["memory"]:
        many_rows()
    elif len(sys.argv) > 1:
        main(Job, {"ivframe": ivframe})
    else:
        after_a_fit()
        print()
        breaks()
        print()
        many_rows()
