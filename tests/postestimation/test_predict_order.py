"""Predictions line up with the source's rows, or a warning says that they may not."""

import duckdb
import polars as pl
import pytest
from support.helpers import assert_close

import ivframe as iv

MODEL = "y ~ x1"
NO_ORDER = r"no defined order.* expr\(\)"


@pytest.fixture(scope="module")
def numbered(data):
    return data.select("y", "x1", "g").with_row_index("i")


UNORDERED = {
    "group_by": lambda f: f.group_by("i").mean(),
    "join": lambda f: f.join(f.select("i"), on="i", how="left"),
    "semi join": lambda f: f.join(f, on="i", how="semi"),
    "cross join": lambda f: f.join(f.select(k="i").head(2), how="cross"),
    "join on a condition": lambda f: f.join_where(
        f.select(k="i").head(2), pl.col("i") > pl.col("k")
    ),
    "unique": lambda f: f.unique().filter(pl.col("x1") > 0).with_columns(z=1),
    "union": lambda f: pl.union([f, f]),
    "concat of a group_by": lambda f: pl.concat([f, f.group_by("i").first()]),
    "ordered step on no order": lambda f: f.unique().unique("i", maintain_order=True),
    "function on no order": lambda f: f.unique().map_batches(lambda rows: rows),
}
ORDERED = {
    "plain": lambda f: f.filter(pl.col("x1") > 0).with_columns(pl.col("y").mean().over("g")),
    "group_by": lambda f: f.group_by("i", maintain_order=True).mean(),
    "sorted": lambda f: f.group_by("i").mean().sort("i", descending=True),
    "join": lambda f: f.join(f.group_by("g").len(), on="g", maintain_order="left"),
    "as-of join": lambda f: f.join_asof(f.select("i"), on="i"),
    "unique": lambda f: f.unique(maintain_order=True),
    "concat": lambda f: pl.concat([f, f]),
    "function": lambda f: f.map_batches(lambda rows: rows),
}


@pytest.mark.parametrize("query", UNORDERED)
def test_a_lazy_query_without_an_order_warns(numbered, query):
    source = UNORDERED[query](numbered.lazy())
    own, other = iv.ols(source, MODEL, where=pl.col("i") > 0), iv.ols(numbered, MODEL)
    for predict in (
        own.predict,
        lambda: other.predict(source, "stdp"),
        lambda: other.predictnl("xb", source),
    ):
        with pytest.warns(iv.IvframeWarning, match=NO_ORDER):
            predict()


@pytest.mark.parametrize("query", ORDERED)
def test_a_lazy_query_with_an_order_lines_up(numbered, query):
    source = ORDERED[query](numbered.lazy())
    fit = iv.ols(source, MODEL)
    assert_close(fit.predict().to_numpy(), source.select(fit.expr()).collect().to_numpy()[:, 0])


def test_a_query_on_a_delta_table_is_judged_too(numbered, tmp_path):
    numbered.drop("i").write_delta(tmp_path)
    source, fit = pl.scan_delta(str(tmp_path)), iv.ols(numbered, MODEL)
    assert fit.predict(source).equals(fit.predict())
    assert fit.predict(source.unique().sort("y")).equals(fit.predict(numbered.sort("y")))
    for query in (source.unique(), source.join(source.select("y"), on="y")):
        with pytest.warns(iv.IvframeWarning, match=NO_ORDER):
            fit.predict(query)


def test_one_groups_fit_warns_too(numbered):
    fits = iv.ols(numbered.lazy().unique().with_columns(g=pl.col("i") % 2), MODEL, by="g")
    with pytest.warns(iv.IvframeWarning, match=NO_ORDER):
        fits[0].predict()


@pytest.fixture(params=["physical_only", "all", "optimized_only"])
def database(request, numbered):
    with duckdb.connect() as opened:
        opened.from_arrow(numbered.to_arrow()).create("t")
        opened.execute("CREATE VIEW means AS SELECT i, avg(y) y, avg(x1) x1 FROM t GROUP BY i")
        opened.execute(f"SET explain_output = '{request.param}'")
        yield opened


@pytest.mark.parametrize(
    "query",
    [
        "FROM means",
        "SELECT DISTINCT y, x1 FROM t",
        "SELECT t.* FROM t JOIN t AS u USING (g)",
        "FROM t UNION FROM t",
        "SELECT y, lag(x1) OVER (PARTITION BY g ORDER BY i) AS x1 FROM t",
        "SET preserve_insertion_order = false; FROM t",
    ],
)
def test_a_relation_without_an_order_warns(database, query):
    for options in ({}, {"where": pl.col("x1") > -9}):
        fit = iv.ols(database.sql(query), MODEL, **options)
        with pytest.warns(iv.IvframeWarning, match=NO_ORDER):
            fit.predict()


@pytest.mark.parametrize(
    "query",
    [
        "FROM t WHERE i IN (1, 2, 3, 5, 8, 13, 21, 34, 55)",
        "FROM t WHERE x1 > (SELECT avg(x1) FROM t)",
        "FROM means ORDER BY i DESC",
        "FROM t UNION ALL FROM t",
        "SET preserve_insertion_order = false; FROM t ORDER BY y",
    ],
)
def test_a_relation_with_an_order_lines_up(database, query):
    source = database.sql(query)
    fit = iv.ols(source, MODEL)
    assert_close(fit.predict().to_numpy(), source.pl().select(fit.expr()).to_numpy()[:, 0])
