"""Times the SQL macros against `compute="sql"`, on 12 columns."""

import sys
from dataclasses import replace

import contenders
from harness import measure, print_header, print_row, simulated

ROWS, FEW_ROWS = 10_000_000, 1_000
# A title, the number of rows, and the job's settings.
WORK = [
    ("robust 2SLS", ROWS, {}),
    ("robust GMM", ROWS, {"estimator": "gmm"}),
    ("2SLS, 1M clusters", ROWS, {"cluster": "g"}),
    ("robust 2SLS, 1,000 rows", FEW_ROWS, {}),
]


def macro(job):
    import duckdb

    import ivframe as iv

    connection = duckdb.connect()
    connection.execute("SET enable_progress_bar = false")
    iv.register_macros(connection)
    connection.read_parquet(job.files).create_view("data")
    covariance = f"cluster := '{job.cluster}'" if job.cluster else "vcov := 'robust'"
    query = f"""
        SELECT estimate, std_error
        FROM iv_{job.estimator}('data', '{job.y}', exog := {job.exog}, endog := ['{job.d}'],
                                instruments := {job.instruments}, {covariance})
        WHERE term = '{job.d}'
    """

    def work():
        ((estimate, error),) = connection.execute(query).fetchall()
        return {"estimate": estimate, "se": error}

    return work


def main():
    """An argument keeps only the work whose title contains it."""
    print_header("Work", "Macro, s", "Macro, GB", "Python, s", "Python, GB", "Ratio", "Differ by")
    for title, rows, settings in WORK:
        if all(word in title for word in sys.argv[1:]):
            job = simulated(rows, compute="sql", **settings)
            ours, python = measure(replace(job, tool="macro"), "macros.py"), measure(job)
            costs = [r[cost] for r in (ours, python) for cost in ("seconds", "gigabytes")]
            figures = [f"{x:.2f}" for x in (*costs, ours["seconds"] / python["seconds"])]
            difference = max(abs(ours[name] / python[name] - 1) for name in ("estimate", "se"))
            print_row(title, *figures, f"{difference:.0e}")


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("{"):  # a job from `measure`
        contenders.main(contenders={"macro": macro})
    else:
        main()
