"""The numbers that Stata and gretl printed, and the data behind them."""

import json
from pathlib import Path

import polars as pl

import ivframe as iv

FOLDER = Path(__file__).parents[1] / "reference"
CASES = [case for file in sorted(FOLDER.glob("*.json")) for case in json.loads(file.read_text())]


def load(name):
    if name == "unbalanced_grunfeld":
        return unbalanced_grunfeld()
    if name == "gretl_mroz":
        return gretl_mroz()
    file = FOLDER / f"{name}.csv"
    return pl.read_csv(file) if file.exists() else iv.datasets.load(name)


def gretl_mroz():
    """gretl's copy has its own names, and differs in one husband's wage and one other income."""
    names = {"inlf": "LFP", "age": "WA", "city": "CIT", "kidslt6": "KL6", "kidsge6": "K618"}
    names |= {"educ": "WE", "motheduc": "WMED", "fatheduc": "WFED", "huseduc": "HE", "exper": "AX"}
    rows = iv.datasets.load("mroz").rename(names)
    return rows.with_columns(
        HW=rows["huswage"].clone().scatter(545, 10.6592),
        other_inc=(pl.col("faminc") - pl.col("wage").fill_null(0) * pl.col("hours")) / 1000,
        WA2=pl.col("WA") ** 2,
        AX2=pl.col("AX") ** 2,
        KIDS=pl.col("KL6") + pl.col("K618") > 0,
        income=pl.col("faminc") / 10_000,
    )


def unbalanced_grunfeld():
    """Baum and Schaffer's cut of four firms, in Stata's single precision."""
    rows = iv.datasets.load("grunfeld").head(80).with_row_index()
    dropped = [*range(17, 20), *range(40, 43), *range(74, 80)]
    return (
        rows.filter(~pl.col("index").is_in(dropped))
        .select(
            "year",
            pl.col("invest").cast(pl.Float32),
            mvalue=pl.col("value").cast(pl.Float32),
            kstock=pl.col("capital").cast(pl.Float32),
            company=pl.col("index") // 20 + 1,
        )
        .pivot("company", index="year", separator="")
    )
