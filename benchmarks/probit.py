"""Measures the probit: a plain one beside statsmodels, and the whole model on 10M rows."""

import sys
from dataclasses import dataclass

import data
from contenders import main
from harness import measure, print_header, print_row

MILLION = 1_000_000
CONTROLS = " + ".join(data.controls())
PLAIN = f"I(y > 1) ~ {CONTROLS} + d + {' + '.join(data.INSTRUMENTS)}"
INSTRUMENTED = f"I(y > 1) ~ {CONTROLS} + [d ~ {' + '.join(data.INSTRUMENTS)}]"


@dataclass
class Job:
    tool: str
    files: list[str]
    model: str
    het: str | None = None
    repeats: int = 3


def ivframe(job):
    from ivframe import probit

    def work():
        fit = probit(job.files, job.model, het=job.het, vcov="opg" if job.het else "hessian")
        scans = fit.explain().tidy().height
        return {"loglik": fit.glance()["loglik"].item(), "scans": scans}

    return work


def statsmodels(job):
    """From arrays, which spares it the cost of a formula."""
    import polars as pl
    from statsmodels.discrete.discrete_model import Probit

    def work():
        rows = pl.read_parquet(job.files, columns=["y", "d", *data.controls(), *data.INSTRUMENTS])
        regressors = rows.drop("y").with_columns(constant=1.0).to_numpy()
        fit = Probit((rows["y"] > 1).cast(pl.Float64).to_numpy(), regressors).fit(disp=False)
        return {"loglik": fit.llf, "scans": "", "se": fit.bse[0]}

    return work


if __name__ == "__main__":
    if len(sys.argv) > 1:
        main(Job, {"ivframe": ivframe, "statsmodels": statsmodels})
    else:
        print_header("Probit", "Tool", "Best s (first)", "Peak GB", "Scans", "Log likelihood")
        for title, job in [
            ("plain, 1M rows", Job("ivframe", data.files(MILLION), PLAIN)),
            ("plain, 1M rows", Job("statsmodels", data.files(MILLION), PLAIN)),
            (
                "heteroskedastic IV, 10M rows",
                Job("ivframe", data.files(10 * MILLION), INSTRUMENTED, "I(z1^2) + x1", 1),
            ),
        ]:
            r = measure(job, "probit.py")
            times = f"{r['seconds']:.3g} ({r['first']:.3g})"
            print_row(
                title, job.tool, times, f"{r['gigabytes']:.2f}", r["scans"], f"{r['loglik']:.3f}"
            )
