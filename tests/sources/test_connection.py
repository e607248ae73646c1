"""A user's DuckDB connection, files and process are left as they were found."""

import tempfile
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pytest
import threadpoolctl
from support.helpers import COVARIANCES, IN_TIME, MODEL, assert_same_fit

import ivframe as iv

LAGGED = "y ~ kind + lag(x1) + log(z4) + [d ~ z1 + z2]"


def state(connection):
    catalogs = ("duckdb_tables()", "duckdb_views()", "duckdb_settings()", "duckdb_databases()")
    return [
        connection.sql(f"SELECT * FROM {catalog} ORDER BY ALL").fetchall() for catalog in catalogs
    ]


def test_nothing_is_left_behind(data, connection, compute, either_size):
    before = state(connection)
    fit = iv.gmm(connection.table("rows"), LAGGED, vcov=iv.HAC(2), compute=compute, **IN_TIME)
    with pytest.raises(iv.DataError, match="repeats"):
        iv.gmm(connection.table("rows"), LAGGED, time="t", compute=compute)
    failing = connection.sql("SELECT * REPLACE (h::DOUBLE AS y) FROM rows")
    with pytest.raises(iv.DataError, match="convert"):
        iv.tsls(failing, MODEL, compute=compute)
    assert state(connection) == before
    assert_same_fit(fit, iv.gmm(data, LAGGED, vcov=iv.HAC(2), **IN_TIME))


def test_an_open_transaction_is_seen_and_survives(data, connection, compute, either_size):
    connection.execute("BEGIN; DELETE FROM rows WHERE region = 1")
    fit = iv.tsls(connection.table("rows"), MODEL, cluster="h", compute=compute)
    with pytest.raises(iv.DataError):
        iv.tsls(connection.table("rows"), MODEL, weights="x1", compute=compute)
    connection.execute("COMMIT")
    kept = data.remove(region=1)
    assert connection.sql("SELECT count(*) FROM rows").fetchall() == [(kept.height,)]
    assert_same_fit(fit, iv.tsls(kept, MODEL, cluster="h"))


def test_the_connections_settings_change_no_number(data, connection, compute, either_size):
    connection.execute(
        "SET default_order = 'DESC'; SET default_null_order = 'NULLS FIRST';"
        "SET integer_division = true; SET ieee_floating_point_ops = false;"
        "SET default_collation = 'nocase'; SET preserve_insertion_order = false;"
        "UPDATE rows SET h = upper(h) WHERE x1 > 0"
    )
    expected = connection.table("rows").pl()
    for options in ({"vcov": iv.HAC(2, "qs")}, {"cluster": "h"}):
        fit = iv.gmm(connection.table("rows"), LAGGED, compute=compute, **options, **IN_TIME)
        assert_same_fit(fit, iv.gmm(expected, LAGGED, **options, **IN_TIME))


@pytest.mark.parametrize("name", ["weighted", "scores", "totals", "moments"])
def test_temporary_tables_named_like_the_querys_steps(data, connection, name):
    connection.execute(f"CREATE TEMP TABLE {name} AS FROM rows")
    relation = connection.sql(f"WITH centred AS (FROM {name}) FROM centred")
    options = COVARIANCES["bartlett"]
    assert_same_fit(
        iv.gmm(relation, MODEL, compute="sql", **options), iv.gmm(data, MODEL, **options)
    )


def test_columns_that_differ_only_in_case(data, connection, compute):
    relation = connection.sql("SELECT y, x1 AS x, x2 AS X FROM rows")
    fit = iv.ols(relation, "y ~ X", compute=compute)
    assert_same_fit(fit, iv.ols(data, "y ~ x2"), names=False)


def test_duckdbs_own_types(data, connection, compute, either_size):
    relation = connection.sql(
        "SELECT y, x1::FLOAT AS x1, x2::DECIMAL(9, 3) AS x2, region::HUGEINT AS region, "
        "z1 > 0 AS z1, md5(h)::UUID AS h, to_days(g::INT) AS g FROM rows"
    )
    plain = relation.project("* REPLACE (h::VARCHAR AS h, g::VARCHAR AS g)").pl()
    model, clusters = "y ~ x1 + x2 + C(region) + z1", ["h", "g"]
    fit = iv.ols(relation, model, cluster=clusters, compute=compute)
    assert_same_fit(fit, iv.ols(plain, model, cluster=clusters))


def test_a_read_only_database(data, tmp_path, compute):
    path = tmp_path / "wages.duckdb"
    with duckdb.connect(path) as writing:
        writing.from_arrow(data.to_arrow()).create("rows")
    content = path.read_bytes()
    with duckdb.connect(path, read_only=True) as reading:
        fit = iv.gmm(reading.table("rows"), LAGGED, compute=compute, **IN_TIME)
    assert_same_fit(fit, iv.gmm(data, LAGGED, **IN_TIME))
    assert path.read_bytes() == content


def test_a_closed_connection(connection):
    relation = connection.table("rows")
    connection.close()
    with pytest.raises(iv.DataError, match="closed"):
        iv.tsls(relation, MODEL)


def test_fits_in_threads_share_a_frame_and_a_connection(data, connection, streamed):
    expected, before = iv.gmm(data, MODEL, cluster="h"), threadpoolctl.threadpool_info()
    sources = (data, connection.table("rows"))
    jobs = [(source, compute) for source in sources for compute in ("sql", "arrow")] * 4
    with ThreadPoolExecutor(4) as pool:
        fits = pool.map(lambda job: iv.gmm(job[0], MODEL, cluster="h", compute=job[1]), jobs)
    for fit in fits:
        assert_same_fit(fit, expected)
    assert threadpoolctl.threadpool_info() == before


def test_no_file_is_left_behind(data, streamed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    iv.gmm(data, LAGGED, compute="sql", **IN_TIME)
    with pytest.raises(iv.DataError):
        iv.gmm(data, LAGGED, time="t", compute="sql")
    assert list(tmp_path.iterdir()) == []
