"""Every kind of source gives the same fit, and is read with care."""

import gc
import gzip
import weakref

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from polars.io.plugins import register_io_source
from support.helpers import IN_TIME, MODEL, assert_same_fit
from support.pairwise import in_pairs

import ivframe as iv

FULL = "y ~ x1 + lag(x2) + kind + C(region) + [d ~ z1 + z2]"


def written(frame, path, write):
    path.parent.mkdir(parents=True, exist_ok=True)
    write(frame, path)
    return path


def halves(frame, folder, suffix, write):
    parts = (frame[:100], frame[100:])
    return [written(part, folder / f"{i}.{suffix}", write) for i, part in enumerate(parts)]


def hive(frame, folder):
    frame.to_pandas().to_parquet(folder / "hive", partition_cols=["kind", "region"], index=False)
    (folder / "hive" / "_SUCCESS").touch()
    return folder / "hive"


def gzipped(frame, path):
    path.write_bytes(gzip.compress(frame.write_csv().encode()))


Frame = pl.DataFrame
SOURCES = {
    "lazy": lambda f, _: f.lazy(),
    "pandas": lambda f, _: f.to_pandas(),
    "pandas with an index": lambda f, _: f.to_pandas().set_index(["unit", "t"]),
    "pandas, nullable": lambda f, _: f.to_pandas().convert_dtypes().astype({"region": "category"}),
    "arrow": lambda f, _: f.to_arrow(),
    "arrow batch": lambda f, _: f.rechunk().to_arrow().to_batches()[0],
    "relation": lambda f, _: duckdb.connect().from_arrow(f.to_arrow()),
    "parquet": lambda f, p: written(f, p / "a [1]'.parquet", Frame.write_parquet),
    "parquet, no suffix": lambda f, p: str(written(f, p / "data", Frame.write_parquet)),
    "parquet list": lambda f, p: halves(f, p, "parquet", Frame.write_parquet),
    "parquet glob": lambda f, p: halves(f, p, "parquet", Frame.write_parquet) and f"{p}/*.parquet",
    "hive folder": hive,
    "hive glob": lambda f, p: f"{hive(f, p)}/**/*.parquet",
    "ipc": lambda f, p: halves(f, p, "arrow", Frame.write_ipc),
    "csv": lambda f, p: halves(f, p, "csv", lambda f, p: f.write_csv(p, null_value="NA")),
    "tsv": lambda f, p: written(f, p / "a.tsv", lambda f, p: f.write_csv(p, separator="\t")),
    "csv, decimal comma": lambda f, p: written(
        f, p / "a.csv", lambda f, p: f.write_csv(p, separator=";", decimal_comma=True)
    ),
    "csv, gzip": lambda f, p: written(f, p / "a.csv.gz", gzipped),
}


def two_fits(source, **options):
    options |= {"cluster": "h", "weights": "w"}
    return [
        iv.gmm(source, MODEL, where=pl.col("z3") < 1, **options),
        iv.gmm(source, FULL, **IN_TIME, **options),
    ]


@pytest.fixture(scope="module")
def holed(data):
    frame = data.with_columns(x1=pl.when(pl.col("z4") < 2).then("x1"))
    return frame, two_fits(frame)


@in_pairs
@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_the_same_fit(holed, tmp_path, compute, either_size, kind):
    frame, expected = holed
    fits = two_fits(SOURCES[kind](frame, tmp_path), compute=compute)
    for fit, same in zip(fits, expected, strict=True):
        assert_same_fit(fit, same)


def spied(frame, change=lambda frame, scan: frame):
    """A LazyFrame that logs the columns asked of it, and can differ from scan to scan."""
    log = []

    def scan(columns, predicate, rows, size):
        log.append(columns)
        current = change(frame, len(log)).select(columns or frame.columns)
        yield from (current if predicate is None else current.filter(predicate)).iter_slices(50)

    return register_io_source(scan, schema=frame.schema), log


def test_only_the_columns_in_use_are_read_and_only_twice(data, streamed, compute):
    source, log = spied(data)
    iv.tsls(source, MODEL, cluster="g", where="region > 1", compute=compute)
    used = {"y", "x1", "x2", "d", "z1", "z2", "z3", "g", "region"}
    assert [set(columns) for columns in log] == [used, used]


def test_a_small_source_is_read_once(data, compute):
    source, log = spied(data)
    fit = iv.gmm(source, FULL.replace("lag(x2)", "x2"), iterate=True, compute=compute)
    assert len(log) == 1 < fit.history.height


def test_a_lazy_frame_is_never_collected(data, streamed, compute, monkeypatch):
    collect = pl.LazyFrame.collect

    def only_batches(frame, *arguments, **options):
        collected = collect(frame, *arguments, **options)
        assert collected.height < data.height
        return collected

    source, _ = spied(data)
    expected = iv.gmm(data, FULL, vcov=iv.HAC(2), **IN_TIME)
    monkeypatch.setattr(pl.LazyFrame, "collect", only_batches)
    assert_same_fit(iv.gmm(source, FULL, vcov=iv.HAC(2), compute=compute, **IN_TIME), expected)


CHANGES = {
    "fewer rows": lambda f: f[1:],
    "no rows": lambda f: f.clear(),
    "one value": lambda f: f.with_columns(f["z3"].clone().scatter(7, f["z3"][7] + 1e-4)),
    "a column reordered": lambda f: f.with_columns(pl.col("y").reverse()),
    "clusters reassigned": lambda f: f.with_columns(pl.col("g").reverse()),
    "a cluster out of range": lambda f: f.with_columns(pl.col("g") + 1000),
    "a hole": lambda f: f.with_columns(f["z3"].clone().scatter(7, None)),
    "a missing cluster": lambda f: f.with_columns(f["g"].clone().scatter(7, None)),
    "weights": lambda f: f.with_columns(pl.col("w").reverse()),
    "a new level": lambda f: f.with_columns(pl.col("kind").replace("a", "new")),
}


@in_pairs
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("first_changed", [2, 3, 4])
def test_a_source_that_changes_raises(data, streamed, compute, change, first_changed):
    def changing(frame, scan):
        return CHANGES[change](frame) if scan >= first_changed else frame

    model = "y ~ x1 + kind + [d ~ z1 + z2 + z3]"
    options = {"cluster": "g", "weights": "w", "sandwich": True, "compute": compute}
    try:
        fit = iv.gmm(spied(data, changing)[0], model, **options)
    except iv.DataError as error:
        message = str(error)
    else:
        # Only the levels were read before the change, and they are the same.
        assert first_changed == 2
        assert_same_fit(fit, iv.gmm(CHANGES[change](data), model, **options))
        return
    assert "different rows on a later scan" in message


def test_a_relation_that_can_be_read_once_raises(data, streamed, compute):
    batches = pl.concat([data] * 30).to_arrow().to_batches(100)
    with duckdb.connect() as connection:
        relation = connection.from_arrow(
            pa.RecordBatchReader.from_batches(batches[0].schema, batches)
        )
        with pytest.raises(iv.DataError):
            iv.tsls(relation, MODEL, compute=compute)


def test_a_plan_that_fails_late_is_a_data_error(data, streamed, compute):
    text = data.with_columns(data["x1"].cast(pl.String).scatter(300, "oops"))
    source = spied(text)[0].with_columns(pl.col("x1").cast(pl.Float64))
    with pytest.raises(iv.DataError, match="oops") as caught:
        iv.tsls(source, MODEL, compute=compute)
    assert isinstance(caught.value.__cause__, pl.exceptions.PolarsError)


def test_frames_are_not_changed_or_kept_alive(data):
    frame, table = data.clone(), data.to_pandas()
    fit = frame.iv.tsls(MODEL)
    iv.tsls(table, MODEL, where=pl.col("x1") > 0)
    assert frame.equals(data)
    pd.testing.assert_frame_equal(table, data.to_pandas())
    gc.disable()
    try:
        alive = weakref.ref(frame)
        del frame
        assert alive() is None
    finally:
        gc.enable()
    assert fit.coef


def test_an_unused_column_of_mixed_objects_is_ignored(data):
    table = data.to_pandas().assign(junk=[1, "a"] * (data.height // 2))
    fit = iv.tsls(table, MODEL, where=pl.col("x1") > -9)
    assert_same_fit(fit, iv.tsls(data, MODEL))
    with pytest.raises(iv.DataError, match="'junk'"):
        iv.ols(table, "y ~ junk")


def test_csv_identifiers_with_a_few_letters_serve_as_keys(data, tmp_path):
    frame = data.with_columns(pl.col("g", "region").cast(pl.String).replace("3", "3A"))
    frame.write_csv(tmp_path / "a.csv")
    fit = iv.ols(tmp_path / "a.csv", "y ~ C(region)", cluster="g")
    assert_same_fit(fit, iv.ols(frame, "y ~ region", cluster="g"))


@pytest.mark.parametrize("suffix", ["csv", "parquet", "ipc"])
def test_files_with_their_columns_in_another_order(data, tmp_path, suffix):
    swapped = data[100:].select("d", "y", pl.exclude("d", "y"))
    for name, part in (("a", data[:100]), ("b", swapped)):
        getattr(part, f"write_{suffix}")(tmp_path / f"{name}.{suffix}")
    assert_same_fit(iv.tsls(tmp_path, MODEL), iv.tsls(data, MODEL))


def test_a_csv_has_dates_long_identifiers_and_late_decimals(data, tmp_path):
    frame = pl.concat([data.with_columns(pl.col("x1").round())] * 40 + [data]).with_columns(
        day=pl.int_range(pl.len()).cast(pl.Date), id=pl.col("g") + 10**18
    )
    frame.write_csv(tmp_path / "a.csv")
    options = {"time": "day", "cluster": "id"}
    fit = iv.ols(tmp_path / "a.csv", "y ~ lag(x1)", **options)
    assert_same_fit(fit, iv.ols(frame, "y ~ lag(x1)", **options))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.parquet", b"PAR1 cut short", "could not be read"),
        ("a.parquet", b"", "could not be read"),
        ("a.arrow", b"nonsense", "could not be read"),
        ("a.csv", b"", "could not be read|no column"),
        ("a.csv", b"y,x\n", "No rows"),
        ("a.csv", b"y,x\n1,2\n3,4,5\n", "could not be read"),
        ("a.csv.gz", gzip.compress(b"y,x\n1,2\n" * 99, mtime=0)[:15], "could not be read"),
        ("a.xyz", b"who knows", "not a Parquet, CSV, Arrow"),
        ("a.csv", b"PK\x03\x04", "is not text"),
        ("a.csv", "y,x\n1,2\n".encode("utf-16")[:-1], "UTF-16-LE, but is cut short"),
        ("a.dta", b"<stata_dta>", "could not be read as a Stata file"),
        ("a.xlsx", b"y,x\n1,2\n", "could not be read as a workbook"),
    ],
)
def test_broken_files(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(iv.IvframeError, match=message):
        iv.ols(tmp_path / name, "y ~ x")
    assert (tmp_path / name).read_bytes() == content


def test_a_missing_file_suggests_its_neighbour(data, tmp_path):
    data.write_parquet(tmp_path / "wages.parquet")
    with pytest.raises(iv.DataError, match=r"Did you mean 'wages\.parquet'"):
        iv.tsls(tmp_path / "wage.parquet", MODEL)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"y": [1]}, "dict is not a source"),
        (None, "not a source"),
        ([], "empty"),
        ("", "No data file"),
        ("nowhere/*.parquet", "No data file"),
        (pa.table({"y": [1]}).to_reader(), "only once"),
        (pd.DataFrame([[1, 2]], columns=["y", "y"]), "more than one column named 'y'"),
        (pl.LazyFrame({"a": [1]}).select("b"), "could not be read"),
    ],
)
def test_things_that_are_no_source(source, message):
    with pytest.raises(iv.IvframeError, match=message):
        iv.ols(source, "y ~ 1")


@pytest.mark.parametrize(
    ("name", "rows"), [("griliches", 758), ("housing", 50), ("grunfeld", 220), ("mroz", 753)]
)
def test_datasets(name, rows):
    assert iv.datasets.load(name).height == rows
    with pytest.raises(iv.DataError, match=f"Did you mean '{name}'"):
        iv.datasets.load(name[:-1])
