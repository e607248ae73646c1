"""Times one tool on one job, and prints the result as JSON: `python contenders.py JOB`.

Each contender imports what it needs and returns the work to time. That starts from the files,
or from a frame `in_memory`, and gives the endogenous regressor's estimate, its standard error
without any finite-sample factor, and the J statistic where that is the objective.
"""

import gc
import json
import resource
import sys
import time
from dataclasses import dataclass

_SECONDS_OF_SMALL_WORK = 0.1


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
    in_memory: bool = False
    added_to_model: str = ""

    @property
    def columns(self):
        keys = [self.cluster] if self.cluster else []
        return [self.y, *self.exog, self.d, *self.instruments, *keys]

    def formula(self, shape):
        return shape.format(
            y=self.y, x=" + ".join(self.exog), d=self.d, z=" + ".join(self.instruments)
        )


def polars_rows(job):
    """A function that gives the rows. For a job in memory they have been read already."""
    import polars as pl

    if not job.in_memory:
        return lambda: pl.scan_parquet(job.files)
    frame = pl.read_parquet(job.files, columns=job.columns).rechunk()
    return lambda: frame


def pandas_rows(job, **constants):
    import pandas as pd

    def read():
        frame = pd.read_parquet(job.files, columns=job.columns)
        return frame.assign(**constants) if constants else frame

    frame = read() if job.in_memory else None
    return (lambda: frame) if job.in_memory else read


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
    import ivframe as iv

    estimator = getattr(iv, job.estimator)
    rows = (lambda: open_files(job.files)) if open_files else polars_rows(job)
    model = job.formula("{y} ~ {x} + [{d} ~ {z}]") + job.added_to_model
    vcov = iv.Cluster(job.cluster) if job.cluster else "robust"
    options = {"vcov": vcov} if job.lags is None else {"vcov": iv.HAC(job.lags), "time": "t"}

    def work():
        fit = estimator(rows(), model, compute=job.compute, **options)
        found = {"estimate": fit.coef[job.d], "se": fit.se[job.d]}
        if job.in_memory:
            return found
        glance = fit.glance().row(0, named=True)
        if "|" in model:  # absorbed effects always count against the observations
            found["se"] *= ((glance["df_resid"] + glance["n_params"]) / glance["nobs"]) ** 0.5
        return {**found, "j": glance["j"], "nobs": glance["nobs"]}

    return work


def ivframe_on_a_relation(job):
    import duckdb

    connection = duckdb.connect()
    connection.execute("SET enable_progress_bar = false")
    return ivframe(job, connection.read_parquet)


def polars_reg(job):
    import polars_reg

    rows = polars_rows(job)

    def work():
        data = rows() if job.in_memory else rows().select(job.columns)
        fit = polars_reg.iv2sls(job.formula("{y} ~ {x} || {d} ~ {z}"), data=data, vcov="HC0")
        position = fit.names.index(job.d)
        return {"estimate": fit.coefficients[position], "se": fit.se[position]}

    return work


def pyfixest(job):
    import pyfixest

    rows = pandas_rows(job)

    def work():
        fit = pyfixest.feols(
            job.formula("{y} ~ {x} | {d} ~ {z}"),
            data=rows(),
            vcov={"CRV1": job.cluster} if job.cluster else "hetero",
            ssc=pyfixest.ssc(k_adj=False, G_adj=False),
            copy_data=False,
        )
        return {"estimate": fit.coef()[job.d], "se": fit.se()[job.d]}

    return work


def linearmodels(job):
    from linearmodels import IV2SLS, IVGMMCUE

    rows = pandas_rows(job, const=1.0)

    def work():
        data = rows()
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
        if not times or times[-1] > _SECONDS_OF_SMALL_WORK:
            gc.collect()  # or an earlier repeat would count towards the peak
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e9
    print(json.dumps({**result, "first": times[0], "seconds": min(times), "gigabytes": gigabytes}))


if __name__ == "__main__":
    main()
