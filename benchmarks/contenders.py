"""Times one tool on one job, and prints the result as JSON: `python contenders.py JOB`.

Each contender imports what it needs and returns the work to time, which starts from the files
and gives the endogenous regressor's estimate, its standard error without any finite-sample
factor, and the J statistic where that is the objective.
"""

import gc
import json
import resource
import sys
import time
from dataclasses import dataclass


@dataclass
class Job:
    tool: str
    files: list[str]
    y: str
    exog: list[str]
    d: str
    instruments: list[str]
    estimator: str = "tsls"
    cluster: str | None = None
    lags: int | None = None
    compute: str = "auto"
    repeats: int = 3

    @property
    def columns(self):
        keys = [self.cluster] if self.cluster else []
        return [self.y, *self.exog, self.d, *self.instruments, *keys]

    def formula(self, shape):
        return shape.format(
            y=self.y, x=" + ".join(self.exog), d=self.d, z=" + ".join(self.instruments)
        )


def bare_scan(job):
    import duckdb

    connection = duckdb.connect()
    connection.execute("SET enable_progress_bar = false")
    sums = ", ".join(f"sum({column})" for column in job.columns)

    def work():
        connection.read_parquet(job.files).aggregate(sums).fetchall()
        return {}

    return work


def ivframe(job, open_files=None):
    import polars as pl

    import ivframe as iv

    vcov = iv.Cluster(job.cluster) if job.cluster else "robust"
    options = {"vcov": vcov} if job.lags is None else {"vcov": iv.HAC(job.lags), "time": "t"}

    def work():
        source = (open_files or pl.scan_parquet)(job.files)
        model = job.formula("{y} ~ {x} + [{d} ~ {z}]")
        fit = getattr(iv, job.estimator)(source, model, compute=job.compute, **options)
        return {
            "estimate": fit.coef[job.d],
            "se": fit.se[job.d],
            "j": fit.glance()["j"].item(),
            "kernels": "+".join(dict.fromkeys(fit.explain().tidy()["kernel"])),
        }

    return work


def ivframe_on_a_relation(job):
    import duckdb

    connection = duckdb.connect()
    connection.execute("SET enable_progress_bar = false")
    return ivframe(job, connection.read_parquet)


def polars_reg(job):
    import polars as pl
    import polars_reg

    def work():
        data = pl.scan_parquet(job.files).select(job.columns)
        fit = polars_reg.iv2sls(job.formula("{y} ~ {x} || {d} ~ {z}"), data=data, vcov="HC0")
        position = fit.names.index(job.d)
        return {"estimate": fit.coefficients[position], "se": fit.se[position]}

    return work


def pyfixest(job):
    import pandas as pd
    import pyfixest

    def work():
        fit = pyfixest.feols(
            job.formula("{y} ~ {x} | {d} ~ {z}"),
            data=pd.read_parquet(job.files, columns=job.columns),
            vcov={"CRV1": job.cluster} if job.cluster else "hetero",
            ssc=pyfixest.ssc(k_adj=False, G_adj=False),
            copy_data=False,
        )
        return {"estimate": fit.coef()[job.d], "se": fit.se()[job.d]}

    return work


def linearmodels(job):
    import pandas as pd
    from linearmodels import IV2SLS, IVGMMCUE

    def work():
        data = pd.read_parquet(job.files, columns=job.columns).assign(const=1.0)
        parts = data[job.y], data[["const", *job.exog]], data[job.d], data[job.instruments]
        if job.estimator == "cue":
            fit = IVGMMCUE(*parts, center=False).fit(cov_type="robust")
            return {"estimate": fit.params[job.d], "j": fit.j_stat.stat}
        fit = IV2SLS(*parts).fit(cov_type="robust")
        return {"estimate": fit.params[job.d], "se": fit.std_errors[job.d]}

    return work


CONTENDERS = {
    "bare scan": bare_scan,
    "ivframe": ivframe,
    "ivframe, DuckDB relation": ivframe_on_a_relation,
    "polars-reg": polars_reg,
    "pyfixest": pyfixest,
    "linearmodels": linearmodels,
}


def main(job_class=Job, contenders=CONTENDERS):
    job = job_class(**json.loads(sys.argv[1]))
    work, times = contenders[job.tool](job), []
    for _ in range(job.repeats):
        gc.collect()  # or an earlier repeat would count towards the peak
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(json.dumps({**result, "first": times[0], "seconds": min(times), "gigabytes": gigabytes}))


if __name__ == "__main__":
    main()
