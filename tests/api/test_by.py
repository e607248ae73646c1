"""`by=`: each group's result is the fit on that group alone."""

import json
import pickle
import re
import warnings
from datetime import date

import duckdb
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support.helpers import IN_TIME, MODEL, assert_close, assert_same_fit, panel_data
from support.pairwise import in_pairs

import ivframe as iv
from ivframe.cli import main

REGION = pl.col("region")
DATA = panel_data(units=20).with_columns(
    x1=pl.when(pl.col("g") > 1).then(pl.col("x1") + 1e5 * REGION), w=pl.col("w") * REGION
)


@pytest.fixture
def in_pieces(tune, streamed):
    tune(GROUP_GATHERED_CELLS=900, GROUP_BLOCK_CELLS=30, MOST_GROUP_CELLS=500)


def assert_each_alone(estimator, data, model, by="region", source=None, **options):
    grouped = estimator(data if source is None else source, model, by=by, **options)
    alone = {
        k: estimator(rows, model, **options)
        for (k,), rows in data.sort(by).group_by(by, maintain_order=True)
    }
    assert list(grouped) == list(alone)
    for name in ("tidy", "glance"):
        tables = [
            getattr(fit, name)().select(pl.lit(key, data[by].dtype).alias(by), pl.all())
            for key, fit in alone.items()
        ]
        found = getattr(grouped, name)().drop("error", "iterations", strict=False)
        assert_frame_equal(
            found, pl.concat(tables).drop("iterations", strict=False), rel_tol=1e-7, abs_tol=1e-12
        )
    return grouped, alone


def purposes(grouped):
    return grouped.explain().tidy()["purpose"].to_list()


each_weight = pytest.mark.parametrize(
    "weights",
    [
        {},
        {"weights": "w"},
        {"weights": "count", "weight_type": "frequency"},
        {"weights": "w", "weight_type": "importance"},
    ],
    ids=str,
)
each_covariance = pytest.mark.parametrize(
    "options",
    [{"vcov": "unadjusted"}, {"vcov": "robust", "small": True}, {"cluster": "h", "small": True}],
    ids=str,
)


@in_pairs
@each_weight
@each_covariance
@pytest.mark.parametrize(
    ("estimator", "model", "own"),
    [
        (iv.ols, "y ~ x1 + log(x2 + 5):d", {}),
        (iv.ols, "y ~ 1", {}),
        (iv.tsls, MODEL, {"where": "z4 < 1"}),
        (iv.tsls, "y ~ 0 + x2 + [d ~ z1]", {}),
        (iv.liml, "y ~ x1 + [d + d2 ~ z1 + z2 + z3 + z4]", {"fuller": 1}),
        (iv.gmm, MODEL, {}),
    ],
)
def test_batched_groups(estimator, model, own, options, weights):
    grouped, _ = assert_each_alone(estimator, DATA, model, **own, **options, **weights)
    assert len(purposes(grouped)) == 1 + (options != {"vcov": "unadjusted"})
    assert "rows by group" not in purposes(grouped)


def with_holes(data, share=0.15):
    """Region 1 stays balanced. Beside a missing outcome, a regressor may be absurd."""
    rng = np.random.default_rng(3)
    holes = {name: (REGION > 1) & pl.Series(rng.random(data.height) < share) for name in "abc"}
    return data.with_columns(
        pl.when(~holes["a"]).then("y"),
        pl.when(holes["a"]).then(1e200).otherwise("x1").alias("x1"),
        pl.when(holes["b"]).then(np.nan).otherwise("d").alias("d"),
        pl.when(~holes["c"]).then("z3"),
    )


SYSTEM = ["y ~ x1 + x2", "d ~ z1 + x2", "d2 ~ z3"]


@pytest.mark.filterwarnings("ignore:.*pairwise method's standard errors")
@in_pairs
@each_weight
@each_covariance
@pytest.mark.parametrize(
    ("estimator", "model", "own"),
    [
        (iv.sureg, SYSTEM, {"dfk": True}),
        (iv.suregub, SYSTEM, {}),
        (iv.suregub, SYSTEM, {"method": "gls"}),
        (iv.suregub, ["y ~ 0 + x2", "d ~ 1"], {}),
        (iv.reg3, ["y ~ d + x1", "d ~ y + z1 + z2"], {"instruments": ["z4"]}),
        (
            iv.reg3,
            ["y ~ 0 + d + x2", "d ~ d2 + z1 + z2 + z3"],
            {"endog": "d2", "instruments": "z4"},
        ),
        (iv.reg3, ["y ~ d + x1", "d ~ z1 + z2"], {"method": "2sls"}),
    ],
)
def test_batched_systems(estimator, model, own, options, weights):
    grouped, alone = assert_each_alone(
        estimator, with_holes(DATA), model, **own, **options, **weights
    )
    assert len(purposes(grouped)) == 1 + (options != {"vcov": "unadjusted"})
    assert "rows by group" not in purposes(grouped)
    assert_same_fit(grouped[3], alone[3])


def test_an_unbalanced_system_in_pieces(in_pieces, tmp_path):
    # Late in the file a group meets its first row of the first equation.
    data = with_holes(DATA).sort(pl.col("y").is_not_null())
    data.write_parquet(path := tmp_path / "rows.parquet", row_group_size=50)
    grouped, _ = assert_each_alone(iv.suregub, data, SYSTEM, source=path, method="gls", cluster="h")
    assert "rows by group" not in purposes(grouped)
    assert "[d2]z3" in str(grouped)
    assert "[d2]z3" in grouped.plot().to_json()
    with pytest.raises(AttributeError, match="one group's fit"):
        grouped.sigma()


def test_a_systems_groups_warn_and_fail_as_they_do_alone():
    data = with_holes(DATA.with_columns(d=pl.col("y") + 0.4 * pl.col("z2")), share=0.3)
    data = data.with_columns(d=pl.when((REGION != 4) | pl.col("y").is_null()).then("d"))
    model, warned = ["y ~ x2", "d ~ z1"], []
    for region in (1, 2, 3):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            iv.suregub(data.filter(region=region), model)
        warned += [str(each.message) for each in caught]
    assert len(warned) == 2
    with pytest.warns(iv.IvframeWarning, match="In 2 of 4 groups") as caught:
        grouped = iv.suregub(data, model, by="region")
    assert warned[0] in str(caught[0].message)
    assert "share no row" in grouped.glance().filter(region=4)["error"].item()


@pytest.mark.parametrize(
    ("estimator", "model", "options"),
    [
        (iv.cue, MODEL, {}),
        (iv.gmm, MODEL, {"iterate": True, "cluster": ["g", "h"]}),
        (iv.tsls, MODEL, {"compute": "sql"}),
        (iv.tsls, f"{MODEL} | unit", {"vcov": "robust"}),
        (iv.ols, "y ~ x1 + lag(x2)", {"vcov": iv.HAC(2), **IN_TIME}),
        (iv.ols, "y ~ x1 + kind", {"vcov": iv.Survey("g")}),
        (iv.sureg, ["y ~ x1", "d ~ z1"], {"constraints": "[y]x1 = [d]z1"}),
        (iv.suregub, ["y ~ x1", "d ~ z1"], {"method": "gls", "iterate": True}),
        (iv.reg3, ["y ~ d + x1", "d ~ z1 + kind"], {}),
        (iv.probit, "I(y > 0) ~ x2 + [d ~ z1 + z2]", {}),
    ],
)
def test_every_estimator_in_one_scan_of_the_source(estimator, model, options):
    # The base level differs between the groups.
    data = DATA.filter((REGION != 2) | (pl.col("kind") != "a"))
    grouped, _ = assert_each_alone(estimator, data, model, **options)
    assert purposes(grouped) == ["rows by group"]
    assert re.findall(r"^region = (.*)", str(grouped), re.MULTILINE) == ["1", "2", "3", "4"]


@pytest.mark.parametrize("model", [MODEL, "y ~ kind + [d ~ z1 + z2]"])
def test_large_sources_and_each_groups_own_fit(model, in_pieces, tmp_path):
    DATA.write_parquet(path := tmp_path / "rows.parquet")
    for source in (path, duckdb.from_arrow(DATA.to_arrow())):
        grouped, alone = assert_each_alone(iv.tsls, DATA, model, source=source, cluster="g")
        fit, expected = grouped[3], alone[3]
        assert fit is grouped[(3,)]
        assert_same_fit(fit, expected, 1e-8)
        assert_close(*(f.diagnostics().tidy()["statistic"] for f in (fit, expected)), 1e-7)
        assert_close(fit.predict().fill_null(1), expected.predict().fill_null(1), 1e-6)
    fit.save(tmp_path / "fit.json")
    assert_same_fit(iv.load(tmp_path / "fit.json", DATA.filter(region=3)), expected, 1e-8)


def test_all_the_batched_fits_can_be_had():
    grouped, alone = assert_each_alone(iv.ols, DATA, "y ~ x2", by="unit")
    assert len(grouped) == 20
    copy = pickle.loads(pickle.dumps(grouped))
    assert copy.tidy().equals(grouped.tidy())
    with pytest.raises(iv.DataError, match="no source"):
        copy[0]
    for key, fit in grouped.items():
        assert_same_fit(fit, alone[key])
    assert "Only the first 10" in str(grouped)
    assert "unit = 19" in iv.compare({"unit = 19": grouped[19]}).to_markdown()
    assert "unit = 19" in grouped.plot().to_json()


@pytest.mark.parametrize("model", ["y ~ x2", "y ~ x2 + kind"])
@pytest.mark.parametrize(
    "key",
    [
        REGION > 2,
        REGION / 3 - 1,
        pl.lit(date(2020, 1, 1)) + pl.duration(days=REGION),
        REGION.cast(pl.String).cast(pl.Enum(["3", "1", "4", "2"])),
        pl.format("it's {}", REGION),
    ],
    ids=["boolean", "float", "date", "enum", "text"],
)
def test_keys_of_any_type(key, model):
    grouped, alone = assert_each_alone(iv.ols, DATA.with_columns(region=key), model)
    first = next(iter(alone))
    assert_close(grouped[first].predict(), alone[first].predict())


@pytest.mark.parametrize(
    "key", ["md5(kind)::UUID", "INTERVAL (ascii(kind)) DAY", "kind::ENUM('c', 'b', 'a')"]
)
def test_keys_of_duckdbs_own_types(key):
    rows = duckdb.from_arrow(DATA.to_arrow()).project(f"*, {key} AS key")
    for model in ("y ~ x2", "y ~ x2 + C(region)"):
        found, expected = (
            [fit.coef["x2"] for fit in iv.ols(rows, model, by=by).values()]
            for by in ("key", "kind")
        )
        assert_close(sorted(found), sorted(expected))


def test_several_columns_and_one_with_a_tables_name():
    grouped = DATA.rename({"kind": "term"}).iv.ols("y ~ x2", by=["term", "region"])
    assert grouped.tidy().columns[:3] == ["`term`", "region", "term"]
    assert_same_fit(grouped["b", 2], iv.ols(DATA.filter(kind="b", region=2), "y ~ x2"))


@pytest.mark.parametrize("estimator", [iv.tsls, iv.cue])
def test_bad_groups_stop_no_other_and_warn_once(estimator):
    position = pl.int_range(pl.len())
    data = DATA.with_columns(
        region=pl.when(position < 3)
        .then(7)
        .when(position < 9)
        .then(8)
        .when(position > 14)
        .then(REGION)
    ).with_columns(
        x2=pl.when(REGION < 3).then(1.0).otherwise("x2"), y=pl.when(REGION != 8).then("y")
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        grouped = estimator(data, MODEL, by="region", vcov="robust")
    (message,) = (str(each.message) for each in caught)
    assert caught[0].filename == __file__
    assert "Dropped 6 rows with no value in by=" in message
    assert "2 of 6 groups" in message.partition("could not be fitted")[0]
    assert message.count("Omitted because of collinearity: 'x2'") == 1
    errors = dict(grouped.glance().select("region", "error").rows())
    assert list(grouped) == [key for key, error in errors.items() if error is None] == [1, 2, 3, 4]
    assert "too few rows" in errors[7]
    assert "No rows are left" in errors[8]
    assert grouped.tidy().filter(term="x2")["region"].to_list() == [3, 4]
    assert (grouped.get(7), 7 in grouped) == (None, False)
    with pytest.raises(iv.IvframeError, match="too few rows"):
        grouped[7]


@pytest.mark.parametrize("estimator", [iv.tsls, iv.cue])
def test_a_group_that_where_leaves_out_is_no_group(estimator):
    assert estimator(DATA, MODEL, by="region", where=REGION > 2).glance()["region"].to_list() == [
        3,
        4,
    ]


def test_a_negative_weight_fails_only_its_group():
    data = DATA.with_columns(w=pl.when(REGION == 2).then(-1).otherwise("w"))
    with pytest.warns(iv.IvframeWarning, match="1 of 4"):
        assert "negative" in iv.ols(data, "y ~ x2", weights="w", by="region").glance()["error"][1]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"by": "regoin"}, iv.DataError, "by='regoin'.*Did you mean 'region'"),
        ({"by": REGION}, TypeError, "names of columns"),
        ({"by": []}, ValueError, "one or more"),
        ({"by": "x2"}, iv.IdentificationError, "No group can be fitted.*too few rows"),
        ({"by": "region", "where": "g < 0"}, iv.DataError, "No rows are left"),
        ({"by": "instant"}, iv.DataError, "nanoseconds"),
        ({"by": "region", "cluster": "nope"}, iv.DataError, "nope"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        iv.tsls(
            DATA.head(40).with_columns(instant=REGION.cast(pl.Datetime("ns"))), MODEL, **options
        )


def test_a_source_that_changes(tmp_path):
    DATA.write_parquet(path := tmp_path / "rows.parquet")
    grouped = iv.ols(path, "y ~ x2", by="region")
    DATA.with_columns(pl.col("y").reverse()).write_parquet(path)
    with pytest.raises(iv.DataError, match="different rows"):
        grouped[1]
    rng = np.random.default_rng(0)
    noise = pl.col("y").map_batches(lambda y: y + rng.normal(size=len(y)), pl.Float64)
    with pytest.raises(iv.DataError, match="different rows"):
        iv.ols(DATA.lazy().with_columns(noise), "y ~ x2", by="region", vcov="robust")


def test_the_command_line(tmp_path, capsys):
    DATA.write_parquet(path := tmp_path / "rows.parquet")
    command = ["tsls", str(path), MODEL, "--by", "kind"]
    assert main([*command, "--format", "json"]) == 0
    assert [row["kind"] for row in json.loads(capsys.readouterr().out)["glance"]] == ["a", "b", "c"]
    assert main([*command, "--diagnostics"]) == 2
