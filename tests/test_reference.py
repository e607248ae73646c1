"""Numbers printed by Stata and gretl."""

import json
import re
from pathlib import Path

import polars as pl
import pytest

import ivframe as iv

FOLDER = Path(__file__).parent / "reference"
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


@pytest.mark.filterwarnings("ignore:'division' has only 9 clusters", "ignore:This is gretl's")
@pytest.mark.parametrize("case", CASES, ids=[case["id"] for case in CASES])
def test_matches_stata(case, compute):
    compute = compute.replace("sql", "auto") if "probit" in case["fit"] else compute
    call = f"{case['fit'].removesuffix(')')}, compute={compute!r})"
    fit = eval(call, {"iv": iv, "data": load(case["data"])})
    tables = {table: eval(table, {"fit": fit}) for table in {row[0] for row in case["expected"]}}
    assert tables
    for table, where, column, value, tolerance in case["expected"]:
        got = (tables[table].filter(**where) if where else tables[table])[column].item()
        assert got == pytest.approx(value, abs=tolerance, rel=0), (table, where, column)


def test_the_published_table_gives_the_least_and_most_observations():
    fit = iv.suregub(
        unbalanced_grunfeld(), [f"invest{i} mvalue{i} kstock{i}" for i in (1, 2, 3, 4)]
    )
    assert fit.glance()["nobs"].to_list() == [17, 20, 17, 14]
    assert re.search(r"Min obs per equation +14 .*\nMax obs per equation +20", str(fit))


def test_all_four_spellings_give_statas_housing_fit(compute):
    housing = iv.datasets.load("housing")
    lists = {"exog": ["pcturban"], "endog": ["hsngval"], "instruments": ["faminc", "C(region)"]}
    fits = [
        housing.iv.tsls("rent ~ pcturban + [hsngval ~ faminc + C(region)]", compute=compute),
        housing.iv.tsls("rent ~ pcturban | hsngval ~ faminc + C(region)", compute=compute),
        housing.iv.tsls("rent pcturban (hsngval = faminc i.region)", compute=compute),
        housing.iv.tsls("rent", **lists, compute=compute),
    ]
    assert len({str(fit) for fit in fits}) == 1
    assert fits[0].coef["hsngval"] == pytest.approx(0.0022398, abs=5e-8)
    assert fits[0].glance()["j"].item() == pytest.approx(11.2877, abs=5e-5)
