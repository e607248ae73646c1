"""Numbers printed by Stata and gretl."""

import re

import pytest
from support.reference import CASES, load, unbalanced_grunfeld

import ivframe as iv


@pytest.mark.filterwarnings("ignore:'division' has only 9 clusters", "ignore:This is gretl's")
@pytest.mark.parametrize(
    ("case", "compute"),
    [
        pytest.param(case, compute, id=f"{compute}-{case['id']}")
        for case in CASES
        # A probit refuses the SQL kernel, so its other cell leaves the choice to the library.
        for compute in ("auto" if "probit" in case["fit"] else "sql", "arrow")
    ],
)
def test_matches_stata(case, compute):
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
