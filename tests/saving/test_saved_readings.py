"""Fits that release 1.0.0 saved from a model or a file that it read otherwise still load."""

from pathlib import Path

import polars as pl
import pytest
from support.helpers import assert_close

import ivframe as iv

SAVED = Path(__file__).parents[1] / "saved" / "read_otherwise"
FIRMS = iv.datasets.load("grunfeld").with_columns(
    treated=pl.col("firm").str.starts_with("General"),
    late=(pl.col("year") > 1944).cast(pl.Int64),
    id=2**60 + pl.col("year").cast(pl.Int64) % 2,
)


def with_codes_under_the_header(path):
    header, *rows = FIRMS.select("firm", "invest", "value").write_csv().splitlines()
    path.write_text("\n".join([header, "Transform:,5,2", *rows]))
    return path


@pytest.mark.filterwarnings("ignore:Omitted because of collinearity")
def test_a_bar_that_was_read_as_effects_stays_so():
    with pytest.warns(iv.IvframeWarning, match="Nothing is instrumented"):
        fit = iv.load(SAVED / "two_parts.json", FIRMS)  # invest ~ value + late | year + late
    expected = iv.ols(FIRMS, "invest ~ value | year")
    assert_close(fit.coef["value"], expected.coef["value"])
    assert_close(fit.predict(), expected.predict())


@pytest.mark.parametrize("name", ["event_study", "long_id", "code_row"])
def test_another_reading_warns_and_keeps_the_saved_numbers(name, tmp_path):
    source = with_codes_under_the_header(tmp_path / "firms.csv") if name == "code_row" else FIRMS
    with pytest.warns(iv.IvframeWarning) as caught:
        fit = iv.load(SAVED / f"{name}.json", source)
    assert "keeps its saved numbers" in str(caught[-1].message)
    assert fit.tidy().equals(iv.load(SAVED / f"{name}.json").tidy())
    with pytest.raises(iv.DataError, match="source"):
        fit.predict()


def test_other_rows_in_a_plain_file_are_refused(tmp_path):
    FIRMS.write_csv(path := tmp_path / "firms.csv")
    iv.ols(path, "invest ~ value").save(tmp_path / "fit.json")
    FIRMS.head(100).write_csv(path)
    with pytest.raises(iv.DataError, match="other data"):
        iv.load(tmp_path / "fit.json", path)


def test_other_data_under_effects_alone_are_refused(tmp_path):
    iv.ols(FIRMS, "invest ~ 1 | firm").save(path := tmp_path / "fit.json")
    assert iv.load(path, FIRMS).predict().len() == FIRMS.height
    with pytest.raises(iv.DataError, match="other data"):
        iv.load(path, FIRMS.with_columns(invest="value"))
