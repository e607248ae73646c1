"""A stored moment table survives ordinary handling, and damage never goes unseen."""

from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pytest
from support.helpers import assert_same_fit
from support.moments import assert_fits_as_rows, table_of

import ivframe as iv

SAVED = Path(__file__).parents[1] / "saved" / "format_1" / "moments.csv"
AWKWARD_KEYS = {"h1": "", "h2": "NA", "h3": "007", "h4": "7", "h5": " a", "h6": "a ", "h7": '[",]'}
KIND, VALUE = pl.col("kind"), pl.col("value")


@pytest.fixture(scope="module")
def rows(data):
    return data.with_columns(pl.col("h").replace(AWKWARD_KEYS), pl.col("z1") * 1e-6)


@pytest.fixture(scope="module")
def frame(rows):
    return table_of(rows, weights="w").to_frame()


def test_format_1_is_read_and_written_for_good():
    housing, columns = iv.datasets.load("housing"), ["rent", "pcturban", "hsngval", "faminc"]
    options = {"weights": "pop", "weight_type": "probability"}
    table, model = iv.Moments.from_frame(SAVED), "rent ~ pcturban + [hsngval ~ faminc]"
    for vcov in ("robust", iv.Cluster("state")):
        expected = iv.tsls(housing, model, vcov=vcov, **options)
        assert_same_fit(iv.tsls(table, model, vcov=vcov), expected)

    saved = pl.read_csv(SAVED)
    written = iv.moments(housing, columns, robust=True, cluster="state", **options).to_frame()
    assert written.columns == saved.columns
    assert sorted(written.drop("checksum", "value").rows()) == sorted(
        saved.drop("checksum", "value").rows()
    )


def test_the_values_are_as_documented(rows, frame):
    centres = frame.filter(KIND == "column").sort("i")
    assert centres["label"][:2].to_list() == ["[y]", "[d]"]
    y, d, w = rows["y"] - centres["value"][0], rows["d"] - centres["value"][1], rows["w"]
    g, h = rows.select("g", "h").row(0)
    own = (rows["g"] == g) & (rows["h"] == h)
    for kind, label, indices, expected in [
        ("rows", ("[]", "[]"), (0, 0, 0, 0), rows.height),
        ("weights", ("[w]", "[analytic]"), (0, 0, 0, 0), 0),
        ("sum", ("[]", "[]"), (0, 0, 0, 0), w.sum()),
        ("sum", ("[]", "[]"), (2, 1, 1, 0), (w * d * y * y).sum()),
        ("sum_w2", ("[]", "[]"), (2, 2, 2, 1), (w * w * d * d * d * y).sum()),
        ("cluster_sum", (f"[{g}]", f"[{h}]"), (2, 1, 0, 0), (w * d * y).filter(own).sum()),
    ]:
        where = dict(zip(["label", "label_2", *"ijkl"], (*label, *indices), strict=True))
        assert frame.filter(kind=kind, **where)["value"].item() == pytest.approx(
            expected, rel=1e-12
        )


def through_csv(frame, path, **options):
    frame.write_csv(path := path / "table.csv", **options)
    return path


def through_parquet(frame, path):
    frame.write_parquet(path := path / "table.parquet")
    return path


JOURNEYS = {
    "parquet": through_parquet,
    "csv": through_csv,
    "csv to polars": lambda f, path: pl.scan_csv(through_csv(f, path)),
    "csv to pandas": lambda f, path: pd.read_csv(through_csv(f, path)),
    "csv to duckdb": lambda f, path: duckdb.read_csv(through_csv(f, path)),
    "15 digits": lambda f, path: through_csv(f, path, float_scientific=True, float_precision=14),
    "shuffled": lambda f, _: f.sample(fraction=1, shuffle=True, seed=0).select(f.columns[::-1]),
    "upper case": lambda f, _: f.with_columns(KIND.str.to_uppercase(), day=1).rename(str.upper),
    "all text": lambda f, _: f.cast(pl.String),
    "other types": lambda f, _: f.cast(
        {"i": pl.Float64, "j": pl.Decimal(38, 0), "k": pl.UInt8, "label": pl.Categorical}
    ).to_arrow(),
}


@pytest.mark.parametrize("journey", JOURNEYS)
def test_round_trip(rows, frame, tmp_path, journey):
    table = iv.Moments.from_frame(JOURNEYS[journey](frame, tmp_path))
    assert_fits_as_rows(table, rows, weights="w")


def without(kind, count=1):
    return lambda f: f.filter(KIND.ne(kind) | (pl.int_range(pl.len()).over("kind") >= count))


def changed(kind, column, value):
    is_hit = KIND.eq(kind) & KIND.is_last_distinct()
    return lambda f: f.with_columns(pl.when(is_hit).then(value).otherwise(column).alias(column))


DAMAGE = {
    **{f"no {kind}": without(kind) for kind in ("rows", "dropped", "column", "weights", "cluster")},
    **{f"a {kind} lost": without(kind) for kind in ("sum", "sum_w2", "cluster_sum")},
    **{
        f"a {kind} changed": changed(kind, "value", VALUE * 1.001)
        for kind in ("rows", "column", "sum", "sum_w2", "cluster_sum")
    },
    "a cluster lost": without("cluster_sum", 36),
    "every cluster lost": without("cluster_sum", 10**6),
    "cut short": lambda f: f.head(500),
    "empty": lambda f: f.clear(),
    "a row twice": lambda f: pl.concat([f, f[20]]),
    "a cluster twice": lambda f: pl.concat([f, f.tail(36)]),
    "single precision": lambda f: f.cast({"value": pl.Float32, "checksum": pl.Float32}),
    "fixed decimals": lambda f: f.cast({"value": pl.Decimal(38, 12)}),
    "null": changed("sum", "value", None),
    "nan": changed("cluster_sum", "value", float("nan")),
    "a sign": changed("sum", "value", -VALUE),
    "an index": changed("cluster_sum", "i", 99),
    "a fraction": changed("sum", "l", 0.5),
    "a kind": changed("sum", "kind", pl.lit("total")),
    "a label": changed("column", "label", pl.lit("z3")),
    "a weight type": changed("weights", "label_2", pl.lit("[frequency]")),
    "dates": lambda f: f.cast({"i": pl.Date}),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_is_refused(frame, damage):
    with pytest.raises(iv.DataError, match="The moment table is damaged"):
        iv.Moments.from_frame(DAMAGE[damage](frame))


def test_other_frames_and_formats_are_refused(rows, frame):
    later = frame.with_columns(format_version=2)
    with pytest.raises(iv.DataError, match="format version 2, and this ivframe reads version 1"):
        iv.Moments.from_frame(later.drop("checksum"))
    with pytest.raises(iv.DataError, match="format versions differ: 1, 2"):
        iv.Moments.from_frame(pl.concat([frame, later]))
    with pytest.raises(iv.DataError, match="not a moment table: it has no column 'format_version'"):
        iv.Moments.from_frame(rows)
    renamed = frame.with_columns(pl.col("label").replace("[y]", "[wage]"))
    with pytest.raises(iv.DataError, match="columns differ: one has 'wage' and another 'y'"):
        iv.Moments.from_frame(pl.concat([frame, renamed]))


def test_a_table_stacked_twice_counts_twice_with_a_warning(rows, frame):
    with pytest.warns(iv.IvframeWarning, match="the same moment table 2 times"):
        table = iv.Moments.from_frame(pl.concat([frame, frame]))
    assert_fits_as_rows(table, pl.concat([rows, rows]), weights="w")
