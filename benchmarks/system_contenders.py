"""Times one tool on one system: `python system_contenders.py JOB`.

Each gives the first equation's first slope and its standard error.
"""

import warnings
from dataclasses import dataclass, field

from contenders import main
from system_data import REGRESSORS


@dataclass
class SystemJob:
    """With no `equations`, the file is a long table."""

    tool: str
    file: str
    equations: int | None
    estimator: str
    options: dict = field(default_factory=dict)
    repeats: int = 3


def bare_scan(job):
    import duckdb

    connection = duckdb.connect()
    connection.execute("SET enable_progress_bar = false")

    def work():
        connection.read_parquet(job.file).aggregate("sum(COLUMNS(*))").fetchall()
        return {}

    return work


def ivframe(job):
    import ivframe as iv

    warnings.simplefilter("ignore", iv.IvframeWarning)
    suffixes = range(job.equations) if job.equations else [""]
    system = [" ".join(f"{name}{i}" for name in ("y", *REGRESSORS)) for i in suffixes]
    shape = {} if job.equations else {"panel": "unit", "time": "t"}

    def work():
        fit = getattr(iv, job.estimator)(job.file, system, **shape, **job.options)
        estimate, error = fit.tidy().select("estimate", "std_error").row(1)
        return {"estimate": estimate, "se": error, "scans": fit.explain().tidy().height}

    return work


def linearmodels(job):
    import pandas as pd
    from linearmodels.system import SUR

    def work():
        data = pd.read_parquet(job.file).assign(const=1.0)
        equations = {
            f"y{i}": (data[f"y{i}"], data[["const", *(f"{name}{i}" for name in REGRESSORS)]])
            for i in range(job.equations)
        }
        fit = SUR(equations).fit(method="gls", cov_type="unadjusted")
        return {"estimate": fit.params.iloc[1], "se": fit.std_errors.iloc[1]}

    return work


if __name__ == "__main__":
    main(SystemJob, {"bare scan": bare_scan, "ivframe": ivframe, "linearmodels": linearmodels})
