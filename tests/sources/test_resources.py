"""The caps on memory and threads, and the spill folder."""

import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import duckdb
import numpy as np
import polars as pl
import pytest
from support.helpers import IN_TIME, MODEL, assert_same_fit

import ivframe as iv
from ivframe.cli import main
from ivframe.journal import Journal
from ivframe.sources import PolarsTable, Workspace
from ivframe.sources.databases import Database
from ivframe.sources.resources import Resources, current_resources
from ivframe.sources.text_tables import cells


@pytest.fixture
def opened(monkeypatch):
    """The settings of each database that is opened."""
    settings, connect = [], duckdb.connect

    def spy(*arguments, **options):
        connection = connect(*arguments, **options)
        names = ("memory_limit", "threads", "temp_directory")
        settings.append(
            connection.sql(
                "SELECT " + ", ".join(f"current_setting('{n}')" for n in names)
            ).fetchall()[0]
        )
        return connection

    monkeypatch.setattr(duckdb, "connect", spy)
    return settings


def test_one_database_under_the_caps_serves_all_of_a_fit(data, streamed, opened, tmp_path):
    with iv.resources(memory="1 GiB", threads=1, spill_folder=tmp_path):
        iv.tsls(data, f"{MODEL} + lag(z4) | unit", by="kind", compute="sql", **IN_TIME)
    [(memory, threads, folder)] = opened
    assert (memory, threads) == ("512.0 MiB", 1)
    assert folder.startswith(str(tmp_path))
    assert list(tmp_path.iterdir()) == []


def test_the_flags_reach_a_database_file(data, tmp_path, request, capsys):
    with duckdb.connect(tmp_path / "a.duckdb") as connection:
        connection.from_arrow(data.to_arrow()).create("rows")
    opened, command = request.getfixturevalue("opened"), ["ols", "rows", "y ~ x1", "--database"]
    caps = ["--memory", "600MiB", "--threads", "1", "--spill-folder", str(tmp_path)]
    assert main([*command, str(tmp_path / "a.duckdb"), *caps]) == 0
    [(memory, threads, folder)] = opened
    assert (memory, threads) == ("300.0 MiB", 1)
    assert folder.startswith(str(tmp_path / "ivframe-"))
    assert current_resources() == Resources()
    assert main([*command, str(tmp_path / "a.duckdb"), "--memory", "2"]) == 2
    assert "such as '2GB'" in capsys.readouterr().err


def test_a_users_connection_keeps_its_settings(data, tmp_path):
    with duckdb.connect() as connection:
        before = connection.sql("FROM duckdb_settings()").fetchall()
        with iv.resources(memory="300MB", threads=1, spill_folder=tmp_path):
            iv.tsls(connection.from_arrow(data.to_arrow()), MODEL, vcov=iv.HAC(2), **IN_TIME)
            assert connection.sql("FROM duckdb_settings()").fetchall() == before


def test_the_csv_reader_keeps_to_the_threads(data, tmp_path, monkeypatch):
    sizes = set()
    monkeypatch.setattr(pl, "thread_pool_size", lambda: 4)
    monkeypatch.setattr(
        cells, "ThreadPoolExecutor", lambda n, name: sizes.add(n) or ThreadPoolExecutor(n, name)
    )
    data.write_csv(tmp_path / "a.csv")

    def fit():
        with iv.resources(threads=1):
            iv.tsls(tmp_path / "a.csv", MODEL)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(fit).result()
    assert sizes == {1}


def test_lags_and_hac_spill_and_give_the_same_numbers(tmp_path, monkeypatch):
    rng, n = np.random.default_rng(0), 600_000
    series = pl.DataFrame({name: rng.normal(size=n) for name in "yabc"})
    ordered = series.with_columns(t=pl.int_range(n), before=pl.col("c").shift())
    expected = iv.ols(ordered, "y ~ a + b + before", vcov=iv.HAC(2), time="t")
    spilled, stream = [], Database.stream

    def spy(database, sql):
        spilled.extend(tmp_path.glob("*/*/*"))
        return stream(database, sql)

    monkeypatch.setattr(Database, "stream", spy)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "not here"))
    with Resources(80_000_000, 1, tmp_path).applied():
        fit = iv.ols(ordered[rng.permutation(n)], "y ~ a + b + lag(c)", vcov=iv.HAC(2), time="t")
    assert_same_fit(fit, expected, names=False)
    assert spilled
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("memory", "columns", "expected"),
    [(None, 3, ("1.8 GiB", 4)), (None, 800, ("2.9 GiB", 1)), ("2GiB", 100, ("1.0 GiB", 2))],
)
def test_wide_rows_get_fewer_threads_or_more_memory(monkeypatch, memory, columns, expected):
    monkeypatch.setattr(pl, "thread_pool_size", lambda: 4)
    with iv.resources(memory=memory):
        workspace = Workspace(Journal())

    def limits():
        rows = PolarsTable(pl.DataFrame(np.zeros((2, columns))), workspace).as_sql()
        settings = "current_setting('memory_limit'), current_setting('threads')"
        return rows.database.fetch(f"SELECT {settings}")

    assert workspace.run(limits) == [expected]


def test_blocks_nest_and_end():
    with iv.resources(memory=2 * 10**9, threads=3):
        with pytest.raises(ZeroDivisionError), iv.resources(memory="0.5gb"):  # noqa: PT012
            assert current_resources() == Resources(500_000_000, 3)
            _ = 1 / 0
        assert current_resources() == Resources(2_000_000_000, 3)
    assert current_resources() == Resources()


def test_a_thread_follows_the_main_one_unless_it_has_its_own():
    together = threading.Barrier(3)

    def seen(threads):
        if threads:
            iv.resources(threads=threads)  # with no block, it lasts as long as the thread
        together.wait(30)
        return current_resources()

    with iv.resources(memory="1GB", threads=8), ThreadPoolExecutor(3) as pool:
        assert list(pool.map(seen, [1, None, 2])) == [Resources(10**9, n) for n in (1, 8, 2)]
        assert current_resources().threads == 8


@pytest.mark.parametrize(
    ("option", "values", "message"),
    [
        ("memory", ["2", "lots", "-1GB", "2G", "80%", "1GB'", 2.5, True, b"1GB"], "such as '2GB'"),
        ("memory", [2, 0, -1, "1MB", "0GB"], "too little. Give at least '250MB'"),
        ("threads", [0, -1, 1.5, "2", True], "at least 1"),
        (
            "spill_folder",
            ["", "no/such/folder", __file__, 3, "a\0b", "~nobody-at-all"],
            "not a folder",
        ),
    ],
)
def test_bad_values(option, values, message):
    for value in values:
        with pytest.raises(iv.IvframeError, match=f"{option}=.*{message}"):
            iv.resources(**{option: value})
    assert current_resources() == Resources()


def test_caps_beyond_the_machine_do_no_harm(data):
    with iv.resources(memory="999999999999TB", threads=10**30):
        assert_same_fit(iv.tsls(data, MODEL, compute="sql"), iv.tsls(data, MODEL))
