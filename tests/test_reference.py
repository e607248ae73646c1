"""Numbers printed by Stata."""

import json
from pathlib import Path

import polars as pl
import pytest

import ivframe as iv

FOLDER = Path(__file__).parent / "reference"
CASES = json.loads((FOLDER / "stata.json").read_text())


@pytest.mark.filterwarnings("ignore:'division' has only 9 clusters")
@pytest.mark.parametrize("case", CASES, ids=[case["id"] for case in CASES])
def test_matches_stata(case, compute):
    file = FOLDER / f"{case['data']}.csv"
    data = pl.read_csv(file) if file.exists() else iv.datasets.load(case["data"])
    call = f"{case['fit'].removesuffix(')')}, compute={compute!r})"
    fit = eval(call, {"iv": iv, "data": data})
    assert case["expected"]
    for table, term, column, value, tolerance in case["expected"]:
        rows = getattr(fit, table)()
        got = (rows.filter(term=term) if term else rows)[column].item()
        assert got == pytest.approx(value, abs=tolerance, rel=0), (table, term, column)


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
