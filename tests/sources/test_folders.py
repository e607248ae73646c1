"""Many Parquet or IPC files are one table: their listing, partition keys and drifting schemas."""

import datetime as dt
import re
from decimal import Decimal

import polars as pl
import pytest
from support.helpers import assert_close, assert_same_fit

import ivframe as iv
from ivframe.sources import open_source

MODEL = "y ~ x1 + k"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["parquet", "ipc"])
def write(request, tmp_path):
    def written(frame, stem):
        path = tmp_path / f"{stem}.{request.param}"
        path.parent.mkdir(parents=True, exist_ok=True)
        getattr(frame, f"write_{request.param}")(path)
        return path

    return written


@pytest.fixture(scope="module")
def rows(data):
    return data.select("y", "x1", k=pl.int_range(pl.len()) % 7).head(120)


def nobs(fit):
    return fit.glance()["nobs"][0]


def in_folders(rows, write, folders):
    size = rows.height // len(folders)
    return [write(rows.slice(i * size, size), f"{name}/0") for i, name in enumerate(folders)]


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_a_glob_leaves_out_unfinished_writes_and_markers(rows, tmp_path, suffix):
    for name in ("t/a/0", "t/_temporary/0/1"):
        (tmp_path / name).parent.mkdir(parents=True)
        getattr(rows, f"write_{suffix}")(f"{name}.{suffix}")
    rows.write_parquet("t/a/_common_metadata")
    (tmp_path / "t/a/_committed_1").write_text("{}")
    for pattern in (f"t/**/*.{suffix}", "t/**", "t"):
        assert_same_fit(iv.ols(pattern, MODEL), iv.ols(rows, MODEL))
    assert nobs(iv.ols("t/_temporary/*/*", MODEL)) == rows.height
    with pytest.raises(iv.DataError, match="No data file"):
        iv.ols("t/*/0/*", MODEL)


def test_a_glob_says_that_it_leaves_out_a_hidden_folder(rows, write):
    in_folders(rows, write, ["t/new", "t/_old"])
    with pytest.warns(iv.IvframeWarning, match="_old' match .* left out"):
        assert nobs(iv.ols("t/*/*", MODEL)) == 60
    assert nobs(iv.ols(["t/new", "t/_old"], MODEL)) == 120
    assert nobs(iv.ols("t/_*/*", MODEL)) == 60


@pytest.mark.parametrize("hidden", ["_temporary/0", ".ipynb_checkpoints"])
def test_a_list_that_reaches_into_a_hidden_folder_warns(rows, write, hidden):
    files = in_folders(rows, write, ["t", f"t/{hidden}"])
    with pytest.warns(iv.IvframeWarning, match=f"{hidden.split('/')[0]}' are counted"):
        iv.ols(files, MODEL)


def test_data_that_live_below_a_hidden_folder_are_ordinary(rows, write):
    files = in_folders(rows, write, [".cache/_mine/a", ".cache/_mine/b"])
    for source in (files, ".cache/_mine", ".cache/*/*/*", ".cache/_mine/a/../*/*"):
        assert nobs(iv.ols(source, MODEL)) == 120


@pytest.mark.parametrize("below", [["a", "b"], ["year=1", "year=2"], ["k=1/year=1", "k=1/year=2"]])
@pytest.mark.parametrize("above", ["k=3/panel", "k=3", "year=9/run=4"])
def test_folders_above_the_path_give_no_keys(rows, write, tmp_path, monkeypatch, above, below):
    is_key = "k=1" in below[0]
    expected = rows.with_columns(k=1) if is_key else rows
    files = in_folders(rows.drop("k") if is_key else rows, write, [f"{above}/{b}" for b in below])
    monkeypatch.chdir(tmp_path / above)
    for source in (tmp_path / above, ".", f"{tmp_path / above}/**/0.*", files):
        fit = iv.ols(source, "y ~ x1", where="k < 2")
        assert_same_fit(fit, iv.ols(expected, "y ~ x1", where="k < 2"))
        assert source is files or "run" not in open_source(source).columns


def test_a_list_of_partitions_keeps_their_keys(rows, write):
    files = in_folders(rows, write, ["t/year=1/month=1", "t/year=1/month=2"])
    for source in (files, [file.parent for file in files]):
        assert nobs(iv.ols(source, MODEL, where="year == 1 & month == 2")) == 60


@pytest.mark.parametrize(
    "texts",
    [
        ["1.1", "1.10", "1.2"],
        ["01", "1", "2"],
        ["1e3", "1000", "5"],
        ["9007199254740993", "9007199254740992", "0.5"],
        ["2020-01-02", "2020-1-2", "2020-01-03"],
        ["true", "True", "false"],
    ],
)
def test_keys_that_a_type_would_merge_stay_text(rows, write, compute, texts):
    in_folders(rows, write, [f"t/v={text}" for text in texts])
    whole = rows.with_columns(v=pl.Series(texts).gather([i // 40 for i in range(120)]))
    for model in ("y ~ x1 | v", "y ~ C(v)"):
        assert_same_fit(iv.ols("t", model, compute=compute), iv.ols(whole, model))
    assert nobs(iv.ols("t", MODEL, where=f"v == '{texts[1]}'")) == 40
    with pytest.raises(iv.DataError, match=r"'v' is text, since its folders have both .* C\(v\)"):
        iv.ols("t", "y ~ v")


@pytest.mark.parametrize("root", ["t", "run=1"])
@pytest.mark.parametrize(
    "texts",
    [
        ["2020", "2021"],
        ["01", "02"],
        ["1", "1.5"],
        ["true", "false"],
        ["2020-01-01", "2020-01-02"],
        ["2020-01-01 10%3A00%3A00", "2020-01-01 11%3A00%3A00"],
        ["2020-01-01T10%3A00%3A00Z", "2020-01-01T11%3A00%3A00Z"],
        ["__HIVE_DEFAULT_PARTITION__", "1"],
        ["__HIVE_DEFAULT_PARTITION__", ""],
        ["", "1"],
        ["a%2Fb", "a+b,%22c%22"],
        ["NA", "1"],
        ["99999999999999999999999", "1"],
    ],
)
def test_ordinary_keys_are_those_of_polars(rows, write, root, texts):
    files = in_folders(rows, write, [f"{root}/v={text}" for text in texts])
    scan = pl.scan_parquet if files[0].suffix == ".parquet" else pl.scan_ipc
    expected = scan(root, hive_partitioning=True).collect()
    found = open_source(root)._frame.collect()
    assert found.schema == expected.schema
    assert found.sort("y").equals(expected.sort("y"))


@pytest.mark.parametrize("where", ["year > 1", "year > 1 & x1 > 0"])
@pytest.mark.parametrize("kind", ["plain", "key in the files", "key above", "drift"])
def test_a_partition_that_where_rules_out_is_not_read(rows, write, kind, where):
    root = "k=3/t" if kind == "key above" else "t"
    parts = [rows.slice(40 * year, 40).with_columns(year=year) for year in range(3)]
    for year, part in enumerate(parts):
        part = part if kind == "key in the files" else part.drop("year")
        part = part.cast({"k": pl.Int8}) if kind == "drift" and year else part
        file = write(part, f"{root}/year={year}/0")
        if year == 1:
            file.write_bytes(b"damaged")
    assert_same_fit(iv.ols(root, MODEL, where=where), iv.ols(pl.concat(parts), MODEL, where=where))
    with pytest.raises(iv.DataError, match="could not be read"):
        iv.ols(root, MODEL)


@pytest.mark.parametrize("dtype", [pl.Int16, pl.String, pl.Categorical, pl.Enum(["2", "1"])])
def test_a_key_that_the_files_repeat_keeps_their_type(rows, write, dtype):
    whole = rows.with_columns(v=(pl.int_range(120) // 60 + 1).cast(pl.String).cast(dtype))
    in_folders(whole, write, ["t/v=1", "t/v=2"])
    assert_same_fit(iv.ols("t", "y ~ v"), iv.ols(whole, "y ~ v"))


def test_a_key_does_not_replace_a_column_that_differs_from_it(rows, write):
    in_folders(rows, write, ["t/k=1", "t/k=2"])
    assert_same_fit(iv.ols("t", "y ~ x1"), iv.ols(rows, "y ~ x1"))
    with pytest.warns(iv.IvframeWarning, match="'k' is both a column .* differ in .*k=1"):
        assert_same_fit(iv.ols("t", MODEL), iv.ols(rows, MODEL))


def test_a_key_that_only_some_folders_have_is_missing_in_the_others(rows, write):
    in_folders(rows, write, ["t/a=1", "t/a=2/b=1", "t/a=3/b=2"])
    assert nobs(iv.ols("t", "y ~ a")) == 120
    with pytest.warns(iv.IvframeWarning, match="no column 'b', the first being .*a=1"):
        assert nobs(iv.ols("t", "y ~ b")) == 80


DRIFTS = {
    "added column": lambda f: f.with_columns(new=1),
    "absent column": lambda f: f.drop("unused"),
    "unused column of another sort": lambda f: f.with_columns(unused=pl.lit([1])),
    "narrower integers": lambda f: f.cast({"k": pl.Int8}),
    "unsigned integers": lambda f: f.cast({"k": pl.UInt64}),
    "floats": lambda f: f.cast({"k": pl.Float64}),
    "singles": lambda f: f.cast({"k": pl.Float32}),
    "decimals": lambda f: f.cast({"k": pl.Decimal(9, 2)}),
    "categories": lambda f: f.cast({"g": pl.Categorical}),
    "enum": lambda f: f.cast({"g": pl.Enum(["a", "b", "c"])}),
    "finer times": lambda f: f.cast({"day": pl.Datetime("ns")}),
    "dates": lambda f: f.cast({"day": pl.Date}),
    "order": lambda f: f.select(reversed(f.columns)).cast({"k": pl.Int32}),
}


@pytest.mark.parametrize("drift", DRIFTS)
@pytest.mark.parametrize("odd", [0, 1])
def test_files_whose_schemas_drift_are_one_table(rows, write, drift, odd):
    whole = rows.with_columns(
        unused=pl.lit("text"),
        g=pl.Series(["a", "b", "c"] * 40),
        day=pl.int_range(120).cast(pl.Date).cast(pl.Datetime("us")),
    )
    for i, part in enumerate(whole.iter_slices(40)):
        write(DRIFTS[drift](part) if i == odd else part, f"t/{i}")
    model, options = "y ~ lag(x1) + k + g", {"time": "day", "where": "k != 2"}
    fit, expected = iv.ols("t", model, **options), iv.ols(whole, model, **options)
    assert_same_fit(fit, expected)
    assert_close(fit.predict().to_numpy()[1:], expected.predict().to_numpy()[1:])


def test_drifting_files_serve_expressions_groups_and_later_scans(rows, write, streamed, compute):
    for i, part in enumerate(rows.iter_slices(30)):
        write(part.cast({"k": pl.Float64}) if i % 2 else part, f"t/half={i // 2}/{i}")
    whole = rows.with_columns(half=pl.int_range(120) // 60)
    options = {"where": pl.col("k") > pl.col("k").min(), "vcov": "robust", "compute": compute}
    assert_same_fit(iv.ols("t", MODEL, **options), iv.ols(whole, MODEL, **options))
    by_group = [iv.ols(source, MODEL, by="half").tidy()["estimate"] for source in ("t", whole)]
    assert_close(*(each.to_numpy() for each in by_group))


def test_a_column_without_values_in_the_first_file_has_the_type_of_the_others(rows, write):
    write(rows[:60].with_columns(k=None), "t/0")
    write(rows[60:], "t/1")
    assert_same_fit(iv.ols("t", MODEL), iv.ols(rows[60:], MODEL), ignore=["n_dropped"])


@pytest.mark.parametrize("lacking", [0, 1])
@pytest.mark.parametrize("where", ["k >= 0", pl.col("k") >= 0])
def test_a_used_column_that_a_file_lacks_is_warned_of(rows, write, lacking, where):
    halves = [rows[:60], rows[60:]]
    for i, half in enumerate(halves):
        write(half.rename({"k": "K"}) if i == lacking else half, f"t/year={i}/0")
    with pytest.warns(iv.IvframeWarning, match=f"no column 'k', the first being .*year={lacking}"):
        fit = iv.ols("t", "y ~ x1", where=where)
    assert_same_fit(fit, iv.ols(halves[1 - lacking], "y ~ x1"))
    assert nobs(iv.ols("t", MODEL, where=f"year != {lacking}")) == 60


NOON = dt.datetime(2020, 1, 1, 12)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (0.5, 2**53 + 1),
        (1, "one"),
        ("one", 1),
        (NOON, NOON.replace(tzinfo=dt.UTC)),
        (Decimal("0." + "1" * 30), 10**18),
    ],
)
def test_a_drift_that_would_change_values_names_the_file(rows, write, first, second):
    write(rows[:60].with_columns(k=pl.Series([first] * 60)), "t/0")
    file = write(rows[60:].with_columns(k=pl.Series([second] * 60)), "t/1")
    assert nobs(iv.ols("t", "y ~ x1")) == 120
    with pytest.raises(iv.DataError, match=f"^Column 'k' .*{re.escape(file.name)}"):
        iv.ols("t", "y ~ x1 | k")


def test_a_linked_folder_is_not_left_out_in_silence(rows, write, tmp_path):
    in_folders(rows, write, ["t/a", "elsewhere"])
    (tmp_path / "t/b").symlink_to(tmp_path / "elsewhere")
    with pytest.warns(iv.IvframeWarning, match="b' is a link to a folder"):
        assert nobs(iv.ols("t", MODEL)) == 60
    assert nobs(iv.ols(["t/a", "t/b"], MODEL)) == 120
