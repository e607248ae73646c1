"""Saved fits: what they keep, and what a bad file gets."""

import json
import warnings
from pathlib import Path

import polars as pl
import pytest
from oracles.systems import SIMULTANEOUS_SYSTEM, SYSTEM, system_data
from support.helpers import IN_TIME, MODEL, assert_close
from support.predictions import DATA, FITS, estimator_for
from support.systems import IN_UNITS, long_table

import ivframe as iv

FORMAT_1 = Path(__file__).parents[1] / "saved" / "format_1"
WIDE = system_data(holes=0.1)
CALLS = {
    **{
        name: (estimator_for(model), DATA, model, options)
        for name, (model, options) in FITS.items()
    },
    "cue": (iv.cue, DATA, MODEL, {"vcov": iv.HAC("auto", kernel="qs"), **IN_TIME}),
    "gmm": (iv.gmm, DATA, MODEL, {"iterate": True, "cluster": ["g", "h"], "small": True}),
    "liml": (iv.liml, DATA, "y", {"endog": "d", "instruments": ("z1", "z2"), "fuller": 1}),
    "reg3": (
        iv.reg3,
        WIDE,
        SIMULTANEOUS_SYSTEM,
        {"constraints": "x1 = x2", "vcov": iv.Cluster("g")},
    ),
    "long": (iv.suregub, long_table(WIDE), "y ~ x + kind", {"method": "gls", **IN_UNITS}),
    "sureg": (iv.sureg, WIDE, dict(zip("abc", SYSTEM, strict=True)), {}),
}


def tables(fit, data):
    found = [fit.tidy(), fit.glance(), fit.vcov(), fit.history, fit.test(list(fit.coef)[-2]).tidy()]
    found += [fit.predict(data, statistic).to_frame() for statistic in ("xb", "stdf", "sample")]
    own = (
        [fit.moment_cov()]
        if isinstance(fit, iv.LinearFit)
        else [fit.sigma(), fit.independence().tidy()]
    )
    return [
        str(fit),
        fit.to_sql("residuals"),
        fit.omitted,
        *(table.rows() for table in found + own),
    ]


@pytest.mark.parametrize("name", CALLS)
def test_a_fit_loads_to_identical_tables_after_its_data_is_deleted(name, tmp_path):
    estimator, data, model, options = CALLS[name]
    data.write_parquet(source := tmp_path / "data.parquet")
    fit = estimator(source, model, **options)
    fit.save(path := tmp_path / "fit.json")
    source.unlink()
    assert tables(iv.load(path), data) == tables(fit, data)
    joined, fresh = iv.load(path, data.reverse()), estimator(data, model, **options)
    assert str(joined) == str(fit)
    assert_close(*(each.describe_sample().tidy()["mean"] for each in (joined, fresh)))
    joined.save(path)
    assert [each.name for each in tmp_path.iterdir()] == ["fit.json"]


def test_the_file_does_not_grow_with_the_rows(tmp_path):
    iv.tsls(pl.concat([DATA] * 300), MODEL, cluster="g").save(path := tmp_path / "fit.json")
    assert path.stat().st_size < 6_000


def test_without_its_source_the_rest_asks_for_it(tmp_path):
    fit = iv.gmm(DATA, "y ~ kind + [d ~ z1 + z2]", **IN_TIME)
    fit.save(path := tmp_path / "fit.json")
    loaded = iv.load(path)
    assert (str(loaded.overid()), str(loaded.contrast("kind"))) == (
        str(fit.overid()),
        str(fit.contrast("kind")),
    )
    for name in (
        "predict",
        "margins",
        "describe_sample",
        "diagnostics",
        "endogeneity",
        "first_stage",
        "weak_robust",
        "structural_break",
    ):
        with pytest.raises(iv.DataError, match="source="):
            getattr(loaded, name)()
    assert str(iv.load(path, DATA).diagnostics()) == str(fit.diagnostics())
    with pytest.raises(iv.DataError, match="other data"):
        iv.load(path, DATA[1:])


def test_a_polars_expression_becomes_a_column_of_its_name(tmp_path):
    square = pl.col("x1").pow(2).alias("square")
    fit = iv.ols(DATA, "y", exog=[square])
    fit.save(path := tmp_path / "fit.json")
    assert iv.load(path).predict(DATA.select(square)).equals(fit.predict())
    with pytest.raises(iv.DataError, match="no column 'square'"):
        iv.load(path).predict(DATA)
    with pytest.raises(iv.DataError, match="polars expressions"):
        iv.load(path, DATA)


@pytest.mark.filterwarnings("ignore:Omitted because of collinearity")
@pytest.mark.parametrize("path", sorted(FORMAT_1.glob("*.json")), ids=lambda path: path.name)
def test_files_of_format_1_open_whole(path):
    data = iv.datasets.load({"linear": "housing", "probit": "mroz"}.get(path.stem, "grunfeld"))
    loaded, joined = iv.load(path), iv.load(path, data)
    expected = json.loads(path.with_suffix(".expected").read_text())
    assert_close(list(loaded.coef.values()), expected["coef"])
    assert_close(list(loaded.se.values()), expected["se"])
    (statistic,) = expected.keys() - {"coef", "se", "diagnostic"}
    assert_close(loaded.predict(data, statistic).drop_nulls().head(3), expected[statistic])
    # The F that was recorded left the constant of the nested effects out of its 178 degrees of
    # freedom. It is no part of the file.
    diagnostic = expected["diagnostic"] * (177 / 178 if path.stem == "absorbed" else 1)
    assert_close(joined.diagnostics().tidy()["statistic"][0], diagnostic, 1e-7)


def test_every_kind_of_file_is_kept():
    assert sorted(path.stem for path in FORMAT_1.glob("*.json")) == [
        "absorbed",
        "linear",
        "probit",
        "system",
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:900], "cut short"),
        (lambda text: "", "not a fit"),
        (lambda text: '{"type": "FeatureCollection"}', "not a fit"),
        (lambda text: text.replace('"version":1', '"version":2'), "format 2.*Upgrade"),
        (lambda text: text.replace('"usable"', '"__import__"'), "damaged"),
        (lambda text: text.replace('"first":0', '"first":1'), "damaged"),
        (lambda text: text.replace('"used":', '"used":' + '["abs",' * 100_000), "damaged"),
    ],
)
def test_a_bad_file(change, message, tmp_path):
    (path := tmp_path / "fit.json").write_text(change((FORMAT_1 / "linear.json").read_text()))
    with pytest.raises(iv.DataError, match=message):
        iv.load(path)


def test_a_fit_finds_its_files_from_another_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.write_parquet("part.parquet")
    fits = [iv.ols(source, "y ~ x1") for source in ("part.parquet", "*.parquet")]
    monkeypatch.chdir(tmp_path.parent)
    assert [fit.predict().len() for fit in fits] == [DATA.height] * 2


def test_saving_loses_nothing(tmp_path, monkeypatch):
    fit = iv.ols(DATA, "y ~ x1")
    (data := tmp_path / "data.csv").write_text("y,x\n")
    with pytest.raises(iv.DataError, match="was not replaced"):
        fit.save(data)
    with pytest.raises(iv.DataError, match="could not be saved"):
        fit.save(tmp_path / "absent" / "fit.json")
    fit.save(path := tmp_path / "fit.json")

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(iv.DataError, match="No space"):
        iv.ols(DATA, "y ~ x2").save(path)
    assert (iv.load(path).coef, data.read_text()) == (fit.coef, "y,x\n")
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("options", [{"wmatrix": "unadjusted"}, {"center": True, "sandwich": True}])
def test_a_loaded_j_has_the_same_remarks(options, tmp_path):
    fit = iv.gmm(DATA, MODEL, vcov="robust", **options)
    fit.save(tmp_path / "fit.json")
    with warnings.catch_warnings(record=True, action="always") as seen:
        assert str(iv.load(tmp_path / "fit.json").overid()) == str(fit.overid())
    assert len(seen) == 2 * ("wmatrix" in options)
