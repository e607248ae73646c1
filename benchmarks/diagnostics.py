"""Measures the diagnostics against the fit that they follow. No peer has these tests.

Each row runs in a process of its own, so its peak memory is that of the fit and the test.
"""

import sys
from dataclasses import dataclass, replace

import data
from contenders import main
from harness import measure, print_header, print_row

MILLION = 1_000_000
IV = f"y ~ {' + '.join(data.controls())} + [d ~ {' + '.join(data.INSTRUMENTS)}]"
SEARCHES = {
    "ols, unadjusted": ("ols", "y ~ x1 + x2", "unadjusted"),
    "ols, robust": ("ols", "y ~ x1 + x2", "robust"),
    "ols, HAC(4)": ("ols", "y ~ x1 + x2", 4),
    "tsls, robust": ("tsls", "y ~ x1 + [d ~ z1 + z2]", "robust"),
}


@dataclass
class TestJob:
    """`vcov` is a word or a number of lags. Without a `test`, the fit itself is timed."""

    files: list[str]
    estimator: str
    model: str
    vcov: str | int
    test: str | None = None
    repeats: int = 3
    tool: str = "ivframe"


def ivframe(job):
    import copy

    import ivframe as iv

    vcov = iv.HAC(job.vcov) if isinstance(job.vcov, int) else job.vcov
    time = "t" if job.test == "structural_break" else None

    def fit():
        return getattr(iv, job.estimator)(job.files, job.model, vcov=vcov, time=time)

    fitted = job.test and fit()

    def work():
        # A copy, because a fit remembers the sums that its tests have asked for.
        table = getattr(copy.copy(fitted), job.test)() if job.test else fit()
        return {"rows": table.tidy().height}

    return work


def after_a_fit():
    print_header("After robust 2SLS on 10M rows", "Best s (first)", "Peak GB", "x the fit")
    job = TestJob(data.files(10 * MILLION), "tsls", IV, "robust")
    tests = (None, "diagnostics", "weak_robust")
    results = [measure(replace(job, test=test), "diagnostics.py") for test in tests]
    for test, result in zip(tests, results, strict=True):
        best, first = result["seconds"], result["first"]
        figures = f"{result['gigabytes']:.2f}", f"{best / results[0]['seconds']:.1f}"
        print_row(f"`{test}()`" if test else "the fit", f"{best:.3g} ({first:.3g})", *figures)


def breaks():
    sizes = (MILLION // 4, MILLION, 4 * MILLION)
    print_header("`structural_break()` after", *(f"{size:,} periods" for size in sizes))
    for name, settings in SEARCHES.items():
        jobs = [TestJob(data.files(size), *settings, "structural_break", 1) for size in sizes]
        results = [measure(job, "diagnostics.py") for job in jobs]
        print_row(name, *(f"{r['seconds']:.3g} s, {r['gigabytes']:.2f} GB" for r in results))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        main(TestJob, {"ivframe": ivframe})
    else:
        after_a_fit()
        print()
        breaks()
