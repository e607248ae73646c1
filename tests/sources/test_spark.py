"""Fits on a real Spark cluster equal those on DuckDB, and leave the session as it was."""

import _thread
import pickle
import re
import threading
import time
import warnings
from contextlib import contextmanager
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from itertools import count
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal
from support.backend_contract import ROWS, BackendContract
from support.helpers import IN_TIME, MODEL, assert_same_fit, panel_data
from support.spark_cluster import FOR_TINY_JOBS, MISSING, cluster

import ivframe as iv
from ivframe import tuning
from ivframe.sources.spark.shipping import shipped

pytestmark = [
    pytest.mark.skipif(bool(MISSING), reason=f"the Spark tests need {' and '.join(MISSING)}"),
    pytest.mark.xdist_group("spark"),
    pytest.mark.filterwarnings("ignore:PySpark does not yet fully support pandas"),
    pytest.mark.filterwarnings(
        "ignore::ResourceWarning"
    ),  # pyspark leaves sockets to the collector
]
AS_SHIPPED = {
    "spark.sql.adaptive.enabled": "true",
    "spark.sql.codegen.factoryMode": "FALLBACK",
    "spark.sql.codegen.wholeStage": "true",
}
SHORT = "y ~ x1 + [d ~ z1 + z2]"
SYSTEM = ["y ~ x1 + d", "d ~ z1 + z2"]


@pytest.fixture(scope="module")
def sessions(tmp_path_factory):
    with cluster(tmp_path_factory.mktemp("spark"), FOR_TINY_JOBS) as (classic, connect):
        yield {"classic": classic, "connect": connect}


@pytest.fixture(scope="module")
def in_spark(sessions, tmp_path_factory):
    """Reads a polars frame from files, of which each is a partition and one is empty."""
    folders = (tmp_path_factory.mktemp(f"rows{number}") for number in count())

    def read(frame, session="classic", partitions=2):
        folder, step = next(folders), -(-frame.height // partitions) or 1
        for number, part in enumerate([frame.clear(), *frame.iter_slices(step)]):
            part.write_parquet(folder / f"{number}.parquet")
        return sessions[session].read.parquet(str(folder))

    return read


@pytest.fixture(scope="module")
def rows():
    frame, rng = panel_data(units=6, periods=50), np.random.default_rng(1)
    holes = {name: pl.Series(rng.random(frame.height) < 0.2) for name in ("y", "d2", "x2")}
    return frame.with_columns(
        *(pl.when(~hole).then(name).alias(f"some_{name}") for name, hole in holes.items()),
        works=pl.col("y") > 0,
        stratum=pl.col("g") % 4,
        firm=pl.when(pl.int_range(pl.len()) < 3).then(pl.int_range(pl.len()) + 99).otherwise("g"),
    )


class TestTheContractInSql(BackendContract):
    compute = "sql"

    @pytest.fixture(scope="class")
    @classmethod
    def source(cls, in_spark):
        return in_spark(ROWS)


class TestTheContractStreamed(TestTheContractInSql):
    compute = "arrow"


def on_duckdb(frame):
    return duckdb.connect().from_arrow(frame.to_arrow())


def assert_same_table(got, expected, rtol=1e-8):
    assert_frame_equal(got.tidy(), expected.tidy(), rel_tol=rtol, abs_tol=1e-11)


@contextmanager
def settings(session, values):
    before = {name: session.conf.get(name) for name in values}
    for name, value in values.items():
        session.conf.set(name, value)
    try:
        yield
    finally:
        for name, value in before.items():
            session.conf.set(name, value)


def caught(fit):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", iv.IvframeWarning)
        return fit(), sorted(str(w.message) for w in seen if w.category is iv.IvframeWarning)


SQL, ARROW = {"compute": "sql"}, {"compute": "arrow"}
SURVEY = {"vcov": iv.Survey("g", "stratum"), "weights": "w", "weight_type": "probability"}
FITS = {
    "factors": (iv.liml, "y ~ x1 * kind + [d ~ z1 + z2]", {"where": "x2 > 2", **SQL}),
    "two-way": (iv.gmm, SHORT, {"cluster": ["g", "h"], "weights": "w", **SQL}),
    "clusters streamed": (iv.tsls, MODEL, {"cluster": "h", "weights": "w", **ARROW}),
    "lags": (iv.tsls, "y ~ lag(y) + [d ~ z1 + diff(z2)]", {"vcov": iv.HAC(3), **IN_TIME, **SQL}),
    "driscoll-kraay": (
        iv.ols,
        "y ~ x1",
        {"vcov": iv.DriscollKraay(2, kernel="qs"), "time_step": "observed", **IN_TIME, **ARROW},
    ),
    "survey": (iv.tsls, SHORT, {"where": "kind != 'a'", **SURVEY}),
    "absorbed": (iv.tsls, f"{SHORT} | firm + kind^region", {"cluster": "firm", "weights": "w"}),
    "spellings": (
        iv.ols,
        "y ~ log1p(w) + log1p(w * w * w * w) + floor(log10(10^count)) + asinh(x1) + I(-g % 7)",
        {"where": "h not in ('h1') & g + 2^60 <> 2^60 + 3 & !missing(some_y)", "cluster": "kind^g"},
    ),
    "cue": (iv.cue, MODEL, {"weights": "count", "weight_type": "frequency"}),
    "probit": (iv.probit, "works ~ x1 + [d ~ z1]", {"het": "z3", "cluster": "g"}),
    "3sls": (iv.reg3, SYSTEM, {}),
    "unbalanced": (
        iv.suregub,
        ["some_y ~ x1", "some_d2 ~ z4"],
        {"method": "gls", "vcov": "robust", **ARROW},
    ),
    "long": (iv.suregub, "y ~ x1", {"where": "unit < 2", **IN_TIME}),
}


@pytest.mark.parametrize(("number", "name"), list(enumerate(FITS)), ids=list(FITS))
def test_fits_equal_those_on_duckdb(in_spark, rows, number, name):
    estimator, model, options = FITS[name]
    frame = in_spark(rows, ("classic", "connect")[number % 2], partitions=1 + number % 3)
    got, said = caught(lambda: estimator(frame, model, **options))
    expected, expected_said = caught(lambda: estimator(on_duckdb(rows), model, **options))
    assert_same_fit(got, expected, 1e-6 if name in ("cue", "probit") else 1e-8)
    assert said == expected_said


@pytest.mark.parametrize("is_system", [False, True], ids=["effects", "system in time"])
def test_many_columns_under_a_join_can_be_planned(in_spark, rows, is_system):
    """Spark would list one variant of a condition on them for each subset of the columns."""
    many = {f"v{i}": (pl.col("x1") * (i + 1) + pl.col("z1")).sin() for i in range(22)}
    frame, total = rows.with_columns(**many), f"I({' + '.join(many)})"

    def fit(source):
        if is_system:
            return iv.suregub(source, [f"y ~ {total}", "d ~ lag(z1)"], vcov=iv.HAC(1), **IN_TIME)
        return iv.ols(source, f"y ~ {' + '.join(many)} | unit", cluster="g", **SQL)

    assert_same_fit(fit(in_spark(frame)), fit(frame), 1e-8)


@pytest.fixture(scope="module")
def fits(in_spark, rows):
    model = "y ~ x1 + kind + [d ~ z1 + z2]"
    sources = (in_spark(rows, "connect"), on_duckdb(rows))
    return [iv.tsls(source, model, vcov="robust") for source in sources]


@pytest.mark.parametrize(
    "after",
    [
        lambda fit: fit.overid(),
        lambda fit: fit.margins(dydx="x1", over="region", statistic="pr", lower=0),
        lambda fit: fit.describe_sample(),
    ],
    ids=["overid", "margins", "describe"],
)
def test_what_follows_a_fit(fits, after):
    assert_same_table(*map(after, fits))


@pytest.mark.parametrize("vcov", ["robust", iv.Cluster("g")], ids=["robust", "cluster"])
def test_search_for_a_break(in_spark, rows, vcov):
    sources = (in_spark(rows), on_duckdb(rows))
    got, expected = (iv.ols(s, "y ~ x1", vcov=vcov, **IN_TIME).structural_break() for s in sources)
    assert_same_table(got, expected)
    assert got.break_at == expected.break_at


def test_groups_are_fitted_on_the_executors_in_one_job(in_spark, rows):
    frame = rows.with_columns(kind=pl.when(pl.col("g") > 0).then("kind"))
    frame = frame.with_columns(pl.when(pl.col("kind") != "c").then("z1"))
    sources = (in_spark(frame, "connect"), on_duckdb(frame))
    (got, said), (expected, also) = (
        caught(lambda s=s: iv.tsls(s, SHORT, by="kind", vcov="robust")) for s in sources
    )
    assert_same_table(got, expected)
    assert said == also
    assert got.glance()["error"].is_null().to_list() == [True, True, False]
    assert [scan.purpose for scan in got._journal.scans] == ["fits by group"]
    assert_same_table(got["b"].overid(), expected["b"].overid())
    assert pickle.loads(pickle.dumps(got))["a"].coef == got["a"].coef


def test_moment_tables(sessions, in_spark, rows):
    columns, options = ["y", "d", "z1"], {"cluster": "h", "weights": "w"}
    frame, model = in_spark(rows, partitions=3), "y ~ [d ~ z1]"
    expected = iv.tsls(rows, model, **options)
    assert_same_fit(
        iv.tsls(iv.moments(frame, columns, **options), model, **options), expected, 1e-8
    )

    query = iv.moments_sql("my rows", columns, dialect="spark", **options)
    frame.createTempView("`my rows`")
    stored = iv.Moments.from_frame(sessions["classic"].sql(query))
    sessions["classic"].catalog.dropTempView("my rows")
    assert_same_fit(iv.tsls(stored, model, **options), expected, 1e-8)


def test_predictions_in_place(in_spark, rows):
    frame = rows.with_row_index("row").with_columns(
        pl.col("kind").replace({"a": "it's ${a} \\ {b}"}), pl.col("row").cast(pl.Int64)
    )
    linear = iv.tsls(frame, "y ~ lag(x1) + log(w) + [d ~ z1] | kind", **IN_TIME)
    probit = iv.probit(frame, "works ~ x1 + kind", het="z3")
    asked = [(linear, "residuals"), (probit, "pr"), (probit, "loglik")]
    columns = [f"{f.to_sql(s, dialect='spark')} AS p{i}" for i, (f, s) in enumerate(asked)]
    scored = pl.DataFrame(in_spark(frame).selectExpr("row", *columns).toArrow()).sort("row")
    for i, (fit, statistic) in enumerate(asked):
        np.testing.assert_allclose(scored[f"p{i}"], fit.predict(statistic=statistic), 1e-11)


@pytest.mark.parametrize(("session", "ansi"), [("classic", "true"), ("connect", "false")])
def test_awkward_values_and_names(sessions, in_spark, rows, session, ansi):
    position = pl.int_range(pl.len())
    plain = rows.select(
        y=pl.when(position == 0).then(None).when(position == 1).then(np.nan).otherwise("y"),
        large=(pl.col("g") * 30_000_000).cast(pl.Int32),
        money=(pl.col("x1") * 100).round().cast(pl.Int32).cast(pl.Decimal(12, 2)) * Decimal("0.01"),
        single=pl.col("z1").cast(pl.Float32),
        flag=pl.col("z2") > -1,
        zero=pl.when(position < 5).then(position - 3).otherwise(pl.col("count")),
        text=pl.col("kind").replace({"a": "it's ${x} {y}\\n", "b": "C"}),
        w=pl.col("w") * 1e20,
    )
    names = ["y", "a.b", "x", "X", "back`tick", "zero", "select", "w"]
    model = "y ~ I(`a.b` * `a.b`) + x + X + I(1 / zero) + log(abs(zero + 1)) + I(x % 0.7) + select"
    frame = in_spark(plain, session).toDF(*names)
    options = {"weights": "w", "cluster": "back`tick"}
    renamed = plain.rename(dict(zip(plain.columns, names, strict=True)))
    expected, expected_said = caught(lambda: iv.ols(renamed, model, **options))
    with settings(sessions[session], {"spark.sql.ansi.enabled": ansi, **AS_SHIPPED}):
        got, said = caught(lambda: iv.ols(frame, model, **options, **SQL))
    assert_same_fit(got, expected, 1e-8)
    assert said == expected_said
    assert sum("infinite" in each for each in said) == 2
    with pytest.raises(iv.FormulaError, match="'y'"):
        iv.ols(frame, "Y ~ x")


@pytest.mark.parametrize(
    "times",
    [
        [date(2000 + k // 12, 1 + k % 12, 1) for k in range(50)],
        # The session's clock goes back within these hours.
        [datetime(2024, 11, 2, tzinfo=UTC) + timedelta(hours=k) for k in range(50)],
        # It skips one of these, which are of no zone.
        [datetime(2024, 3, 9, 0, 0, 1, 5) + timedelta(hours=k) for k in range(50)],
    ],
    ids=["months", "hours", "hours of no zone"],
)
def test_dates_and_times(in_spark, rows, times):
    frame = rows.with_columns(t=pl.Series(times).gather(rows["t"] - 1970))
    if getattr(times[0], "tzinfo", None):
        frame = frame.with_columns(pl.col("t").dt.convert_time_zone("America/New_York"))
    options = {"where": f"t > '{times[3]:%Y-%m-%d %H:%M}'", **IN_TIME}
    got, expected = (iv.ols(s, "y ~ lag(y)", **options) for s in (in_spark(frame), frame))
    assert_same_fit(got, expected, 1e-8)


@pytest.mark.parametrize(
    ("session", "spelling", "zone"),
    [
        ("classic", "Asia/Tokyo", "Asia/Tokyo"),
        ("connect", "GMT+8", "Asia/Shanghai"),
        ("classic", "+05:30", "Asia/Kolkata"),
    ],
)
def test_groups_go_by_the_clock_of_the_session(sessions, in_spark, rows, session, spelling, zone):
    hours = pl.datetime(2024, 3, 1) + pl.duration(hours=pl.col("t") - 1970)
    frame = rows.select("y", "x1", "kind", t=hours.dt.replace_time_zone(zone))
    options = {"by": "kind", "where": "t >= '2024-03-01 12:00'"}
    with settings(sessions[session], {"spark.sql.session.timeZone": spelling}):
        got = iv.ols(in_spark(frame, session), "y ~ x1", **options)
    assert_same_table(got, iv.ols(frame, "y ~ x1", **options))


def test_effects_of_bytes_booleans_and_moments(sessions, in_spark, rows):
    frame = rows.select(
        "y",
        "x1",
        raw=pl.format("ff0{}", "region").str.decode("hex"),
        flag=pl.col("z1") > 0,
        t=(pl.col("unit") * 10**9).cast(pl.Datetime("us", "America/New_York")),
    ).sort("y")
    model, source = "y ~ x1 | raw^flag^t", in_spark(frame)
    with settings(sessions["classic"], {"spark.sql.timestampType": "TIMESTAMP_NTZ"}):
        got, expected = iv.ols(source, model), iv.ols(frame, model)
        scored = source.selectExpr("y", f"{got.to_sql(dialect='spark')} AS p").toArrow()
    assert_frame_equal(got.fixed_effects(), expected.fixed_effects())
    np.testing.assert_allclose(pl.DataFrame(scored).sort("y")["p"], expected.predict(), 1e-9)
    with pytest.raises(iv.DataError, match="not UTF-8"):
        iv.ols(source.selectExpr("y", "CAST(raw AS STRING) AS text"), "y ~ text")


def test_what_the_first_rows_decide(in_spark, rows):
    coded = rows.with_columns(
        pl.when(pl.col("t") % 3 == 0).then("y"),
        x1=pl.when(pl.col("t") % 3 == 0).then("x1").otherwise(1e13),
        g=(pl.col("g") + 10**18).cast(pl.Decimal(38, 9)),
    )
    fits = (
        iv.suregub(each, ["y ~ x1", "z1 ~ z2"], method="gls") for each in (in_spark(coded), coded)
    )
    assert_same_fit(*fits, 1e-8)
    with pytest.raises(iv.DataError, match="read as doubles"):
        iv.ols(in_spark(coded), "y ~ x2", cluster="g")


def test_first_rows_that_are_all_dropped(in_spark, rows, tune):
    tune(SPARK_FIRST_ROWS=5)
    sample = rows.with_columns(pl.col("y", "x1") + 1.7e9, w=1.0)
    frame = in_spark(pl.concat([rows.with_columns(w=0.0), sample])).coalesce(1)
    options = {"weights": "w", "cluster": "g"}
    fits = (iv.ols(each, "y ~ x1 | g", **options) for each in (frame, sample))
    assert_same_fit(*fits, ignore=["n_dropped"])
    tables = (iv.moments(each, ["y", "x1"], weights="w") for each in (frame, sample))
    assert_same_fit(*(iv.ols(each, "y ~ x1") for each in tables), ignore=["n_dropped"])


def test_effects_alone_and_a_float_that_they_explain(in_spark, rows):
    rows = rows.with_columns(c=(pl.col("g").sqrt() + pl.col("region") / 7).cast(pl.Float32))
    frame, model = in_spark(rows), "y ~ 1 | g + region"
    assert_same_fit(*(iv.ols(each, model, cluster="h") for each in (frame, rows)))
    with pytest.warns(iv.IvframeWarning, match="collinearity"):
        assert iv.ols(frame, "y ~ c + x1 | g + region").omitted == ["c"]


def test_a_task_that_fails_once_counts_once(in_spark, rows, tmp_path):
    def failing(batches):
        from pyspark import TaskContext

        yield from batches
        if (task := TaskContext.get()).partitionId() == task.attemptNumber() == 0:
            (tmp_path / f"stage {task.stageId()}").touch()
            raise RuntimeError("lost, after all of its rows were handed on")

    frame = in_spark(rows.select("y", "x1", "d", "z1", "z2"))
    fit = iv.tsls(frame.mapInArrow(failing, frame.schema), SHORT, vcov="robust", **ARROW)
    assert len(list(tmp_path.iterdir())) == fit.explain().tidy().height
    assert_same_fit(fit, iv.tsls(rows, SHORT, vcov="robust"), 1e-8)


def test_rows_that_differ_between_scans(in_spark, rows):
    frame = in_spark(rows).selectExpr("x1", "y + java_method('java.lang.Math', 'random') AS y")
    with pytest.raises(iv.DataError, match="different rows on a later scan"):
        iv.ols(frame.withColumn("y", frame.y.cast("double")), "y ~ x1", vcov="robust")


@pytest.mark.parametrize("session", ["classic", "connect"])
def test_a_failure_of_spark_keeps_its_cause(in_spark, rows, session):
    frame = in_spark(rows, session).selectExpr("y", "IF(g = 3, raise_error('bad row'), x1) AS x1")
    with pytest.raises(iv.DataError, match=r"Spark failed: .*bad row") as raised:
        iv.ols(frame, "y ~ x1")
    assert type(raised.value.__cause__).__module__.startswith(("pyspark", "py4j"))


@pytest.mark.parametrize("session", ["classic", "connect"])
def test_ctrl_c_cancels_the_job(sessions, session):
    slow = "id + length(java_method('java.lang.Thread', 'sleep', 600000 + id)) AS y"
    frame = sessions[session].range(2, numPartitions=1).selectExpr(slow, "id AS x")
    running = sessions["classic"].sparkContext.statusTracker().getActiveJobsIds

    def interrupt():
        while not running():
            time.sleep(0.05)
        _thread.interrupt_main()

    threading.Thread(target=interrupt, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        iv.ols(frame, "y ~ x")
    assert any(not running() or time.sleep(0.1) for _ in range(600))


def test_large_sums_are_added_up_in_two_rounds(in_spark, rows, tune):
    tune(SPARK_LARGE_SUM_WIDTH=0, SPARK_ADDERS=2)
    frame = in_spark(rows).repartition(5)
    assert_same_fit(iv.tsls(frame, SHORT, **ARROW), iv.tsls(rows, SHORT), 1e-8)


def test_the_executors_see_overridden_sizes_only_while_they_last(sessions):
    def report(_):
        yield pa.record_batch({"adders": [tuning.SPARK_ADDERS]})

    def seen():
        tasks = sessions["classic"].range(2, numPartitions=2)
        return {row.adders for row in tasks.mapInArrow(shipped(report), "adders LONG").collect()}

    with tuning.overridden(SPARK_ADDERS=3):
        assert seen() == {3}
    assert seen() == {tuning.SPARK_ADDERS}


def test_what_is_too_large_for_the_driver_or_for_a_join(in_spark, rows, tune):
    tune(SPARK_MOST_RETURNED=40)
    with pytest.raises(iv.DataError, match="cells of the effects number more than 10,"):
        iv.ols(in_spark(rows), "y ~ x1 | g + h")
    series = pl.DataFrame({"t": np.arange(10_100), "y": np.sin(np.arange(10_100))})
    with pytest.raises(iv.DataError, match=r"10,099 lags .* too many for Spark"):
        iv.ols(in_spark(series), "y ~ 1", vcov=iv.HAC(2, kernel="qs"), time="t")


def test_the_executors_have_no_ivframe_of_their_own(sessions):
    def probe(batches):
        from importlib.machinery import PathFinder

        import pyarrow as pa

        list(batches)
        yield pa.record_batch({"code": [open(PathFinder.find_spec("ivframe").origin).read()]})  # noqa: PTH123, SIM115

    (found,) = (
        sessions["classic"].range(1, numPartitions=1).mapInArrow(probe, "code string").first()
    )
    assert found.startswith("raise ImportError")


def test_the_session_is_left_as_it_was(sessions, in_spark, rows):
    session, frame = sessions["classic"], in_spark(rows).cache()
    before = session.conf.getAll
    iv.ols(frame, "y ~ x1")
    assert session.conf.getAll == before
    assert not session.sql("SHOW VIEWS").collect()
    assert not session.getTags()
    assert frame.storageLevel.useMemory
    frame.unpersist(blocking=True)
    assert not session.sparkContext._jsc.getPersistentRDDs()


def test_the_example_in_the_manual(sessions, in_spark, capsys):
    page, wages = Path(__file__).parents[2] / "docs" / "spark.md", iv.datasets.load("griliches")
    (example,) = re.findall(r"^```py\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    in_spark(wages, "connect").createTempView("wages")
    exec(example, names := {"spark": sessions["connect"]})
    assert "Hansen's J" in capsys.readouterr().out
    predicted = names["scored"].toArrow()["predicted"].to_numpy()
    np.testing.assert_allclose(np.sort(predicted), names["fit"].predict(wages).sort(), 1e-12)


def test_what_would_collect_the_rows_is_refused(sessions, in_spark, rows, fits):
    frame = in_spark(rows)
    for refused in (fits[0].predict, lambda: fits[1].predict(frame)):
        with pytest.raises(iv.DataError, match=r"to the driver.*dialect='spark'"):
            refused()
    with pytest.raises(iv.IvframeError, match="polars expression cannot run in Spark"):
        iv.ols(frame, "y ~ x1", where=pl.col("g") > 3)
    with pytest.raises(iv.IvframeError, match="streaming DataFrame"):
        iv.ols(sessions["classic"].readStream.format("rate").load(), "value ~ 1")
    with pytest.raises(iv.DataError, match="the source is empty"):
        iv.ols(in_spark(rows.clear()), "y ~ x1", **ARROW)
