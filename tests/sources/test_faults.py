"""A fault ends in the right answer or a clear error, and leaves nothing changed or behind."""

import _thread
import itertools
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import polars as pl
import pytest
import threadpoolctl
from polars.testing import assert_frame_equal
from support.helpers import IN_TIME, MODEL

import ivframe as iv
from ivframe.cli import main
from ivframe.journal import Journal
from ivframe.sources.resources import Resources

FITS = {
    "2SLS": lambda s: iv.tsls(s, MODEL, vcov="robust"),
    "HAC and lags": lambda s: iv.gmm(s, f"{MODEL} + lag(z4)", vcov=iv.HAC(2), **IN_TIME),
    "probit": lambda s: iv.probit(s, "I(y > 0) ~ x1 + [d ~ z1 + z2]", vcov="robust", tol=1e-10),
    "absorb": lambda s: iv.tsls(s, f"{MODEL} | unit + t", cluster="h", compute="sql"),
    "by": lambda s: iv.tsls(s, MODEL, by="kind", vcov="robust"),
    "by, singly": lambda s: iv.liml(s, MODEL, by="kind", cluster="h", compute="sql"),
    "system": lambda s: iv.reg3(s, ["y ~ d + x1", "d ~ z1 + z2"], vcov="robust"),
    "long system": lambda s: iv.suregub(s, "y ~ x1", where="unit < 3", **IN_TIME),
}
WRITERS = {"parquet": pl.DataFrame.write_parquet, "csv": pl.DataFrame.write_csv}
DAMAGE = {
    "deleted": lambda path, _: path.unlink(),
    "truncated": lambda path, _: os.truncate(path, path.stat().st_size // 2),
    "rewritten": lambda path, f: write(f.with_columns(pl.col("x1").reverse()), path),
}


def write(frame, path):
    WRITERS[path.suffix[1:]](frame, path)
    return path


def assert_same(got, expected):
    assert_frame_equal(got.tidy(), expected.tidy(), rel_tol=1e-6, abs_tol=1e-12)


@pytest.fixture(scope="module")
def expected(data):
    return {name: fit(data) for name, fit in FITS.items()}


@pytest.fixture(autouse=True)
def spill(tmp_path, expected, not_held, tune):
    """Everything that can go to a file does. Afterwards the process is as it was."""
    tune(MOST_GROUP_CELLS=500, MOST_LEVEL_PAIRS=200)
    folder = tmp_path / "spill"
    folder.mkdir()
    before = threadpoolctl.threadpool_info()
    with iv.resources(spill_folder=folder):
        yield folder
    assert list(folder.iterdir()) == []
    assert [thread.name for thread in threading.enumerate() if "ivframe" in thread.name] == []
    assert threadpoolctl.threadpool_info() == before


@contextmanager
def at_batch(number, fault):
    """The fault strikes as that batch of rows arrives, counting through all scans."""
    counter, saw_rows = itertools.count(1), Journal.saw_rows

    def striking(journal, count):
        if next(counter) == number:
            fault(journal)
        saw_rows(journal, count)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Journal, "saw_rows", striking)
        yield


@pytest.mark.parametrize(
    ("name", "suffix", "damage"), list(zip(FITS, itertools.cycle(WRITERS), itertools.cycle(DAMAGE)))
)
def test_a_file_that_changes_during_a_fit(data, tmp_path, name, suffix, damage):
    path = write(data, tmp_path / f"rows.{suffix}")
    os.utime(path, (0, 0))
    with (
        at_batch(2, lambda _: DAMAGE[damage](path, data)),
        pytest.raises(iv.DataError, match=rf"rows\.{suffix}' was changed or removed"),
    ):
        FITS[name](path)


def test_a_single_scan_never_mixes_two_versions_of_a_file(data, tmp_path):
    path = write(data, tmp_path / "rows.csv")
    with (
        at_batch(1, lambda _: DAMAGE["truncated"](path, data)),
        pytest.raises(iv.DataError, match="was changed"),
    ):
        iv.moments(path, ["y", "x1"])


LATER = {
    "2SLS": [lambda f: f.diagnostics(), lambda f: f.margins(dydx="x1", statistic="pr", lower=0)],
    "HAC and lags": [lambda f: f.first_stage()],
    "probit": [lambda f: f.diagnostics()],
    "absorb": [lambda f: f.first_stage()],
    "by": [lambda f: f["a"].first_stage()],
    "by, singly": [lambda f: f["a"].first_stage()],
    "system": [lambda f: f.describe_sample()],
    "long system": [lambda f: f.describe_sample()],
}


@pytest.mark.parametrize(("name", "suffix"), list(zip(FITS, itertools.cycle(reversed(WRITERS)))))
def test_a_file_that_changes_after_a_fit(data, expected, tmp_path, name, suffix):
    """The fit stays whole, and goes on once the file is back."""
    path = write(data, tmp_path / f"rows.{suffix}")
    fit = FITS[name](path)
    for damage, later in itertools.product(DAMAGE.values(), LATER[name]):
        damage(write(data, path), data)
        with pytest.raises(iv.DataError, match=r"different rows|could not be read"):
            later(fit)
    write(data, path)
    assert_same(fit, expected[name])
    assert_same(LATER[name][0](fit), LATER[name][0](expected[name]))


@contextmanager
def full_disk():
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("name", ["long system", "absorb", "by, singly"])
def test_a_full_spill_folder(data, name):
    with pytest.raises(iv.DataError, match=r"no room.*spill_folder="), full_disk():
        FITS[name](data)


@pytest.fixture(scope="module")
def long_series():
    rng, n = np.random.default_rng(0), 600_000
    columns = {name: rng.normal(size=n) for name in ("y", "a", "b", "c")}
    return pl.DataFrame({**columns, "t": rng.permutation(n)})


def test_duckdb_meets_a_full_spill_folder_or_too_little_memory(long_series, spill, tune):
    tune(MOST_POLARS_BATCH_ROWS=50_000)
    small = Resources(30_000_000, 1, spill)
    with pytest.raises(iv.DataError, match="no room"), small.applied(), full_disk():
        iv.ols(long_series, "y ~ a + b + lag(c)", time="t")
    with (
        pytest.raises(iv.DataError, match=r"out of memory.*memory="),
        Resources(1_000_000, 1, spill).applied(),
    ):
        iv.ols(long_series, "y ~ lag(c)", time="t")


def test_a_spill_folder_that_has_gone(data, spill):
    spill.rmdir()
    with pytest.raises(iv.IvframeError, match=r"cannot be made in .*spill'"):
        FITS["HAC and lags"](data)
    spill.mkdir()


def ctrl_c(journal, number=signal.SIGINT):
    _thread.interrupt_main(number)
    deadline = time.monotonic() + 30
    while not journal.is_cancelled and time.monotonic() < deadline:
        time.sleep(0.005)


@pytest.mark.parametrize("name", FITS)
def test_ctrl_c(data, name):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with at_batch(7, ctrl_c), pytest.raises(KeyboardInterrupt):
            FITS[name](data.lazy())
    finally:
        signal.signal(signal.SIGINT, handler)


def test_sigterm_on_the_command_line(data, tmp_path, spill):
    def terminate(journal):
        assert list(spill.iterdir())
        ctrl_c(journal, signal.SIGTERM)

    path = write(data, tmp_path / "rows.parquet")
    with at_batch(1, terminate), pytest.raises(SystemExit, match="143"):
        main(["ols", str(path), "y ~ lag(x1)", "--time", "t", "--panel", "unit"])
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def catalog(connection):
    return connection.sql("FROM information_schema.tables ORDER BY ALL").fetchall()


def test_every_estimator_in_threads_at_once(data, expected, connection, tmp_path):
    sources = (write(data, tmp_path / "rows.csv"), connection.table("rows"))
    jobs, before = list(itertools.product(FITS, sources)), catalog(connection)
    with ThreadPoolExecutor(4) as pool:
        fits = pool.map(lambda job: FITS[job[0]](job[1]), jobs)
    for (name, _), fit in zip(jobs, fits, strict=True):
        assert_same(fit, expected[name])
    assert catalog(connection) == before


def test_threads_test_one_fit_at_once(data, expected):
    fit = FITS["2SLS"](data.lazy())
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(lambda _: fit.diagnostics(), range(3)):
            assert_same(found, expected["2SLS"].diagnostics())


@pytest.mark.parametrize("name", FITS)
def test_an_open_transaction(expected, connection, name):
    before = catalog(connection)
    connection.execute("BEGIN; CREATE TABLE pending AS FROM rows; DELETE FROM rows")
    assert_same(FITS[name](connection.table("pending")), expected[name])
    connection.execute("ROLLBACK")
    assert catalog(connection) == before


@pytest.mark.parametrize("name", FITS)
def test_a_query_that_fails_inside_a_transaction(data, connection, name):
    """DuckDB aborts it, and the error says so. Nothing is committed."""
    before = catalog(connection)
    connection.execute("BEGIN; DELETE FROM rows WHERE region = 1")
    failing = connection.sql("SELECT * REPLACE (h::DOUBLE AS x1) FROM rows")
    with pytest.raises(iv.DataError, match=r"(?s)convert.*ROLLBACK"):
        FITS[name](failing)
    connection.execute("ROLLBACK")
    assert catalog(connection) == before
    assert connection.sql("SELECT count(*) FROM rows").fetchall() == [(data.height,)]
