"""Ctrl-C stops a scan that would otherwise run for hours."""

import signal
import subprocess
import sys
import textwrap

import pytest

RELATION = """
    source = connection.sql("SELECT sin(i) AS y, cos(i) AS x FROM range(10000000000000) t(i)")
"""
ENDLESS = {
    "lazy frame": """
        def scan(columns, predicate, rows, size):
            while True:
                yield batch.select(columns or batch.columns)
        source = pl.io.plugins.register_io_source(scan, schema=batch.schema)
    """,
    "lazy frame that stalls": """
        def scan(columns, predicate, rows, size):
            yield from [batch.select(columns or batch.columns)] * 40
            resume.wait()
        source = pl.io.plugins.register_io_source(scan, schema=batch.schema)
    """,
    "relation": RELATION,
    "relation under a polars expression": RELATION + "    where = pl.col('x') > 0",
}
PROGRAM = """
import duckdb, numpy as np, polars as pl, signal, threading, ivframe as iv
signal.signal(signal.SIGINT, signal.default_int_handler)
connection, where, resume = duckdb.connect(), None, threading.Event()
batch = pl.DataFrame(np.random.default_rng(0).normal(size=(50_000, 2)), ["y", "x"])
{source}
try:
    iv.ols(source, "y ~ x", where=where, compute={compute!r}, progress=True)
except KeyboardInterrupt:
    resume.set()
    print("stopped", iv.ols(connection.sql("SELECT range AS y FROM range(3)"), "y").coef)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.parametrize("source", ENDLESS)
def test_ctrl_c(source, compute, tmp_path):
    program = PROGRAM.format(source=textwrap.dedent(ENDLESS[source]), compute=compute)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], cwd=tmp_path, **pipes) as process:
        try:
            bar = b""
            while bar.count(b"cross products") < 3:
                drawn = process.stderr.read1()
                assert drawn, bar
                bar += drawn
            process.send_signal(signal.SIGINT)
            output, errors = process.communicate(timeout=60)
        finally:
            process.kill()
    assert (output, process.returncode) == (b"stopped {'Intercept': 1.0}\n", 0), errors
