"""The account of a fit's scans."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from ivframe.errors import counted
from ivframe.journal import Scan
from ivframe.report.page import Block, Grid, Page
from ivframe.report.printout import Report, report

_SCHEMA = {
    "scan": pl.Int64,
    "purpose": pl.String,
    "kernel": pl.String,
    "rows": pl.Int64,
    "seconds": pl.Float64,
    "sql": pl.String,
}


def explanation(of_fit: Sequence[Scan], later: Sequence[Scan], is_kept: bool) -> Report:
    scans = [*of_fit, *(replace(scan, purpose=f"after the fit: {scan.purpose}") for scan in later)]
    records = [(n, s.purpose, s.kernel, s.rows, s.seconds, s.sql) for n, s in enumerate(scans, 1)]
    lines = [
        [str(n), purpose, kernel, "" if rows is None else f"{rows:,}", f"{seconds:.3f}"]
        for n, purpose, kernel, rows, seconds, _ in records
    ]
    page = Page(
        title=f"{counted(len(scans), 'scan')} in {sum(scan.seconds for scan in scans):.3f} s",
        grids=[Grid(["Scan", "Purpose", "Kernel", "Rows", "Seconds"], [Block(lines)], 3)],
        notes=["The source is small, so it was read once and scanned in memory."]
        if is_kept
        else [],
        listings=[(f"SQL of scan {n}", sql) for n, *_, sql in records if sql],
    )
    return report(page, pl.DataFrame(records, schema=_SCHEMA, orient="row"))
