"""The query of `moments_sql`, run on DuckDB and on PostgreSQL."""

import os

import duckdb
import numpy as np
import polars as pl
import pytest
import sqlglot
from support.helpers import MODEL, WEIGHTS, assert_same_fit
from support.moments import COLUMNS, EVERYTHING, assert_fits_as_rows, days, table_of

import ivframe as iv
from ivframe.engine.expressions.to_sql import identifier
from ivframe.engine.moments.dialects import DIALECTS

SERVER = os.environ.get("IVFRAME_TEST_POSTGRES")
SQL_TYPES = {
    pl.Float64: "DOUBLE PRECISION",
    pl.Float32: "REAL",
    pl.Int64: "BIGINT",
    pl.Int32: "INTEGER",
    pl.Boolean: "BOOLEAN",
    pl.String: "TEXT",
    pl.Date: "DATE",
    pl.Datetime: "TIMESTAMP",
    pl.Decimal: "NUMERIC(20, 3)",
}


class Database:
    def __init__(self, dialect, connection):
        self.dialect, self.connection = dialect, connection

    def store(self, rows, name="rows"):
        columns = ", ".join(
            f"{identifier(column)} {SQL_TYPES[dtype.base_type()]}"
            for column, dtype in rows.schema.items()
        )
        self.connection.execute(f"CREATE TEMPORARY TABLE {identifier(name)} ({columns})")
        if self.dialect == "duckdb":
            self.connection.from_arrow(rows.to_arrow()).create_view("incoming")
            self.connection.execute(f"INSERT INTO {identifier(name)} FROM incoming")
            return
        with self.connection.cursor().copy(f"COPY {identifier(name)} FROM STDIN") as copy:
            for row in rows.iter_rows():
                copy.write_row(row)

    def query(self, columns=COLUMNS, table="rows", **options):
        return iv.moments_sql(table, columns, dialect=self.dialect, **EVERYTHING | options)

    def read(self, query):
        result = self.connection.execute(query)
        names = [column[0] for column in result.description]
        return iv.Moments.from_frame(pl.DataFrame(result.fetchall(), names, orient="row"))

    def moments(self, rows, columns=COLUMNS, **options):
        self.store(rows)
        return self.read(self.query(columns, **options))


@pytest.fixture(params=["duckdb", "postgres"])
def database(request):
    if request.param == "duckdb":
        connection = duckdb.connect()
    elif not SERVER:
        pytest.skip("no PostgreSQL server: run the tests under .ci/with-postgres for one")
    else:
        import psycopg

        connection = psycopg.connect(SERVER)
    with connection:
        yield Database(request.param, connection)


@pytest.mark.parametrize("weighting", ["unweighted", "analytic", "frequency"])
def test_the_fit_is_that_of_the_rows(database, data, weighting):
    options, rows = WEIGHTS[weighting], data.with_columns(pl.col("x1") + 1e6)
    table = database.moments(rows, **options)
    assert_fits_as_rows(table, rows, 1e-8, **options)
    assert_same_fit(iv.cue(table, MODEL), iv.cue(rows, MODEL, **options), 1e-8)


def test_statas_housing_fit(database):
    dummies = iv.datasets.load("housing").to_dummies("region").cast({pl.UInt8: pl.Boolean})
    instruments = ["faminc", "region_2", "region_3", "region_4"]
    columns = ["rent", "pcturban", "hsngval", *instruments]
    table = database.moments(dummies, columns, robust=False, cluster=None)
    fit = iv.tsls(table, "rent", exog=["pcturban"], endog=["hsngval"], instruments=instruments)
    assert fit.coef["hsngval"] == pytest.approx(0.0022398, abs=5e-8)
    assert fit.glance()["j"].item() == pytest.approx(11.2877, abs=5e-5)


def test_days_stacked_with_union_all(database, data):
    each = days(data, apart=1e6)
    for number, day in enumerate([*each, each[0].clear()]):
        database.store(day, f"day{number}")
    columns, model = ["y", "d", "x1", "z1", "z2"], "y ~ x1 + [d ~ z1 + z2]"
    queries = [f"({database.query(columns, f'day{number}')})" for number in (0, 1, 3)]
    total = database.read(" UNION ALL ".join(queries)) + table_of(each[2], columns)
    for vcov in ("robust", iv.Cluster("g", "h")):
        expected = iv.gmm(pl.concat(each), model, vcov=vcov)
        assert_same_fit(iv.gmm(total, model, vcov=vcov), expected, 1e-7)


def test_types_and_missing_values_mean_what_they_do_in_python(database, data):
    def hole(name, row, value):
        return pl.when(pl.int_range(pl.len()) == row).then(value).otherwise(name).alias(name)

    typed = data.with_columns(
        (pl.col("x1") * 3e8).cast(pl.Int32),
        pl.col("x2") > 3,
        pl.col("z1").cast(pl.Float32),
        pl.col("z2").cast(pl.Decimal(20, 3)),
        pl.col("g") / 2,
        pl.col("h").replace({"h1": "NaN", "h2": "", "h3": "7.0", "h4": "7"}),
    )
    holes = [("y", None), ("z3", np.nan), ("d", -np.inf), ("g", np.nan), ("w", 0.0), ("h", None)]
    holed = typed.with_columns(hole(name, row, value) for row, (name, value) in enumerate(holes))
    with pytest.warns(iv.IvframeWarning, match="Dropped 1 row where 'd' is infinite"):
        table = database.moments(holed[:200], weights="w", robust=False)
    fit = iv.tsls(
        table + table_of(holed[200:], weights="w", robust=False), MODEL, cluster=["g", "h"]
    )
    expected = iv.tsls(typed[6:], MODEL, weights="w", cluster=["g", "h"])
    assert_same_fit(fit, expected, ignore=["n_dropped"])
    assert fit.glance()["n_dropped"].item() == 6


def test_dates_as_clusters_match_those_from_python(database, data):
    seconds = pl.col("h").str.slice(1).cast(pl.Int64) * 250
    rows = data.with_columns(pl.col("g").cast(pl.Date), seconds.cast(pl.Datetime("ms")))
    total = database.moments(rows[:200], ["y", "d"]) + table_of(rows[200:], ["y", "d"])
    expected = iv.ols(rows, "y ~ d", cluster=["g", "h"])
    assert_same_fit(iv.ols(total, "y ~ d", cluster=["g", "h"]), expected)


def test_numbers_as_clusters_match_those_from_python(database, data):
    rows = data.with_columns(
        g=pl.col("z1").round().cast(pl.Float32) / 10,  # which has both 0 and -0
        h=(pl.col("g") / 10).cast(pl.Decimal(20, 3)),
    )
    total = database.moments(rows[:200], ["y", "d"]) + table_of(rows[200:], ["y", "d"])
    assert f"by g ({len(set(rows['g']))}), clustered by h ({len(set(rows['h']))})" in repr(total)


def test_a_view_with_constants_for_its_day(database, data):
    database.store(data)
    database.connection.execute(
        "CREATE TEMPORARY VIEW one_day AS SELECT y, true AS is_holiday, 'Monday' AS g FROM rows"
    )
    table = database.read(database.query(["y", "is_holiday"], "one_day", cluster="g"))
    assert table.tidy()["mean"].to_list() == pytest.approx([data["y"].mean(), 1])


def test_collinear_columns_in_many_rows_are_omitted(database):
    rng, count = np.random.default_rng(0), 30_000
    level, (y, x) = rng.integers(3, size=count), rng.normal(size=(2, count))
    dummies = {name: level == number for number, name in enumerate("abc")}
    rows = pl.DataFrame({"y": y, "x": x, **dummies, "e": x / 3 + 0.1, "k": np.full(count, 0.1)})
    # The roundings of a few weights, added again and again, do not cancel.
    weighted = rows.with_columns(w=np.where(level == 0, 0.1, 0.3))
    table = database.moments(weighted, rows.columns, robust=False, cluster=None, weights="w")
    fits = []
    for source in (table, iv.Moments.from_frame(table.to_frame()), weighted):
        with pytest.warns(iv.IvframeWarning, match="collinearity: 'c', 'e', 'k'"):
            fits.append(iv.ols(source, "y", exog=rows.columns[1:], weights="w"))
    for fit in fits[:2]:
        assert_same_fit(fit, fits[2], 1e-8)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"weights": "x1"}, "'x1' is negative in 1[0-9]+ rows"),
        ({"weights": "w", "weight_type": "frequency"}, "not a whole number in 324 rows"),
    ],
)
def test_bad_weights_are_refused_on_reading(database, data, options, reason):
    with pytest.raises(iv.DataError, match=reason):
        database.moments(data, ["y"], **options)


def test_names_stay_names(database, data):
    names = {
        "y": 'y"); DROP TABLE t; --',
        "d": "it's 100% $x \\",
        "x1": "x2",
        "x2": "weight",
        "z1": "Größe\n/* */",
        "w": "select",
        "g": "key.1",
    }
    rows, table = data.select(list(names)).rename(names), 'my "rows".csv; --'
    database.store(rows, table)
    columns, options = rows.columns[:5], {"weights": "select", "cluster": "key.1"}
    got = database.read(database.query(columns, [table], **options))
    fits = (iv.ols(source, columns[0], exog=columns[1:], **options) for source in (got, rows))
    assert_same_fit(*fits)


def test_a_table_in_a_schema(database, data):
    database.store(data)
    schema = {"duckdb": "temp.main", "postgres": "pg_temp"}[database.dialect]
    table = database.read(database.query(["y"], f"{schema}.rows"))
    assert table.tidy()["mean"].item() == pytest.approx(data["y"].mean(), rel=1e-12)


@pytest.mark.parametrize(
    ("database", "width", "robust"),
    [("duckdb", 12, True), ("postgres", 12, True), ("postgres", 57, False)],
    indirect=["database"],
)
def test_more_sums_than_a_select_has_room_for(database, width, robust):
    rows = pl.DataFrame(np.random.default_rng(0).normal(size=(200, width)))
    database.store(rows)
    query = database.query(rows.columns, robust=robust, cluster=None)
    table = database.read(query)
    assert table.to_frame().height > 1_664
    options = {"exog": rows.columns[1:], "vcov": "robust" if robust else "unadjusted"}
    assert_same_fit(*(iv.ols(source, "column_0", **options) for source in (table, rows)))


@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_dialect_gives_one_select_of_its_own(dialect):
    query = iv.moments_sql("a.b", ["y", "it's"], weights="w", dialect=dialect, **EVERYTHING)
    (parsed,) = sqlglot.parse(query, read=dialect)
    assert isinstance(parsed, sqlglot.exp.Select)
    assert parsed.named_selects == iv.moments(pl.DataFrame({"y": [1]}), "y").to_frame().columns
    own = parsed.find_all(sqlglot.exp.Column)
    assert {c.name for c in own if c.table == "source_rows"} == {"y", "it's", "w", "g", "h"}


@pytest.mark.parametrize(
    ("table", "columns", "options", "reason"),
    [
        ("t", ["y"], {"dialect": "postgresql"}, "Did you mean 'postgres'"),
        (pl.DataFrame(), ["y"], {}, "the name of a table, not a DataFrame"),
        ("a..b", ["y"], {}, "'' cannot be a name"),
        ("t", [f"x{i}" for i in range(24)], {"robust": True}, "need 20,475 sums"),
    ],
)
def test_bad_arguments(table, columns, options, reason):
    with pytest.raises(iv.IvframeError, match=reason):
        iv.moments_sql(table, columns, **options)
