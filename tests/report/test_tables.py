"""`compare`, maketables and the plots."""

import re
import sys

import maketables
import polars as pl
import pytest
import vl_convert
from oracles.systems import SYSTEM, system_data
from support.helpers import IN_TIME, MODEL, panel_data

import ivframe as iv

DATA = panel_data()
FITS = {
    "OLS": iv.ols(DATA, "y ~ x1 + kind + d", **IN_TIME),
    "2SLS": iv.tsls(DATA, MODEL, cluster="g", **IN_TIME),
}
NASTY = ["<script>", "b'c", "a_b%&", "=1+1", "x|y*", "[1]\\$"]


def cells(comparison):
    lines = comparison.to_markdown().replace("\\", "").splitlines()
    return [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line.startswith("| ")
    ]


def test_the_table_has_each_fits_numbers():
    rows, (ols, tsls) = cells(iv.compare(FITS, diagnostics=["hansen_j", "kp_f"])), FITS.values()
    labels = [row[0] for row in rows if row[0]]
    assert labels[:6] == ["x1", "kind[b]", "kind[c]", "d", "x2", "Intercept"]
    assert rows[1][1:] == [f"{fit.coef['x1']:.3f}***" for fit in (ols, tsls)]
    assert rows[4] == ["", f"({ols.se['kind[b]']:.3f})", ""]
    assert ["Observations", "324", "324"] in rows
    assert ["Standard errors", "unadjusted", "clustered by g"] in rows
    j, p_value = tsls.glance().select("j", "j_p_value").row(0)
    assert rows[-3:-1] == [["Overid.: Hansen's J", "", f"{j:.2f}"], ["", "", f"[{p_value:.3f}]"]]


def test_terms_labels_digits_and_systems():
    options = {
        "terms": {"d": "Dose", "kind": "Kind"},
        "statistics": [],
        "stars": False,
        "digits": 1,
    }
    comparison = iv.compare(list(FITS.values()), **options)
    rows = cells(comparison)
    assert [row[0] for row in rows if row[0]] == ["Dose", "Kind[b]", "Kind[c]", "Standard errors"]
    assert (rows[0], rows[2][1]) == (["", "(1)", "(2)"], f"({FITS['OLS'].se['d']:.3f})")
    assert comparison.tidy().select("model", "term").rows()[:2] == [("(1)", "d"), ("(2)", "d")]
    mixed = iv.compare(
        {"SUR": iv.sureg(system_data(), SYSTEM), "OLS": iv.ols(system_data(), "y1 x1")}
    )
    assert cells(mixed)[0] == ["", "SUR: y1", "SUR: y2", "SUR: y3", "OLS"]
    assert mixed.tidy().columns[:3] == ["model", "equation", "term"]


def test_statistics_are_shown_by_their_kind():
    fits = [iv.cue(DATA, MODEL), FITS["2SLS"]]
    rows = cells(iv.compare(fits, statistics=["converged", "n_clusters"]))
    assert rows[-3:-1] == [["Converged", "yes", ""], ["Clusters", "", "60"]]


def test_names_stay_text_in_every_format():
    data = DATA.with_columns(
        pl.col(c).alias(n) for c, n in zip(["x1", "x2", "z1", "z2", "z3", "z4"], NASTY, strict=True)
    )
    comparison = iv.compare({"<b>&": iv.ols(data, "y", exog=NASTY)})
    assert not re.search("<script|<b>", comparison.to_html() + comparison.to_markdown())
    assert {
        len(re.findall(r"(?<!\\)\|", line)) for line in comparison.to_markdown().splitlines()
    } == {0, 3}
    latex = comparison.to_latex()
    for expected in (
        r"\textless{}script\textgreater{}",
        r"a\_b\%\&",
        r"x\textbar{}y{*}",
        r"{[}1{]}\textbackslash{}\$",
    ):
        assert expected in latex
    assert {len(re.findall(r"(?<!\\)&", line)) for line in latex.splitlines()} == {0, 1}
    assert ",'=1+1," in comparison.to_csv()
    assert all(name in str(comparison) for name in NASTY)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": "xx1"}, "Did you mean 'x1'"),
        ({"statistics": ["r_2"]}, "Did you mean 'r2'"),
        ({"diagnostics": ["durbin"]}, "No fit has the test 'durbin'"),
        ({"digits": -1}, "whole number"),
        ({"fits": {}}, "takes fits"),
        ({"fits": dict(zip([1, "1"], FITS.values(), strict=True))}, "read the same"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(iv.IvframeError, match=message):
        iv.compare(**{"fits": FITS, **options})


def test_maketables_takes_fits():
    fits = [*FITS.values(), iv.sureg(system_data(), SYSTEM)]
    latex = maketables.ETable(fits, model_stats=["N", "r2", "se_type"]).make(type="tex")
    for expected in (
        f"{fits[1].coef['d']:.3f}",
        f"{fits[2].se['[y3]x3']:.3f}",
        "324",
        "clustered by g",
    ):
        assert expected in latex


OLS, TSLS = FITS.values()
PLOTS = {
    "one fit": (OLS, "kind[c]"),
    "a system": (iv.sureg(system_data(), SYSTEM), "y3"),
    "groups": (iv.tsls(DATA, MODEL, by="kind"), "kind = c"),
    "groups of systems": (iv.sureg(DATA, ["y x1", "d z1"], by="kind"), "[d]z1"),
    "several fits": (iv.compare(FITS), "2SLS"),
    "effects": (OLS.margins(dydx="*"), "Effect on the linear prediction"),
    "a factor's margins": (OLS.margins("kind", over="region"), "region = 4"),
    "a profile": (OLS.margins("kind", at={"x1": [-1, 0, 1]}), "kind = b"),
    "contrasts": (OLS.contrast("kind"), "c vs a"),
    "p-values": (TSLS.weak_robust(), "Conditional LR"),
    "an unbounded set": (iv.tsls(DATA, "y ~ [d ~ z4]").weak_robust(), "Coefficient of d"),
    "breaks": (TSLS.structural_break(), "Wald statistic"),
    "forecasts": (iv.forecast(OLS, DATA, 2008, simulations=50, seed=0), "Dynamic forecast"),
}


@pytest.mark.parametrize(("result", "label"), PLOTS.values(), ids=PLOTS)
def test_each_plot_renders_with_its_marks(result, label):
    picture = vl_convert.vegalite_to_svg(result.plot().to_dict())
    assert label in picture
    assert re.search(r'class="mark-(symbol|line) role-mark[^>]*><path', picture)
    assert "NaN" not in picture
    assert "<table" in result._repr_html_()


def test_a_plot_of_grouped_probits_leaves_out_the_first_stages():
    women = iv.datasets.load("mroz")
    fits = iv.probit(women, "inlf ~ age + [educ ~ motheduc]", by="city")
    assert fits.plot().data.select("group", "term", "estimate").rows() == [
        (f"city = {city}", term, fit.coef[term])
        for city, fit in fits.items()
        for term in ("[inlf]age", "[inlf]educ")
    ]


def test_the_curve_is_the_tests_p_value():
    chart = TSLS.weak_robust().plot()
    for point in chart.layer[0].data[::400].to_dicts()[:2]:
        assert TSLS.weak_robust(point["value"]).tidy()["p_value"][0] == pytest.approx(
            point["p_value"]
        )


def test_without_altair_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "altair", None)
    with pytest.raises(iv.IvframeError, match=r"ivframe\[plot\]"):
        OLS.plot()


@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ({"cluster": "town, state"}, "clustered by town, state"),
        ({"vcov": iv.HAC(2), **IN_TIME}, "HAC"),
        ({"vcov": iv.DriscollKraay(2), **IN_TIME}, "Driscoll-Kraay"),
        ({"vcov": iv.Survey(psu="g")}, "survey design"),
    ],
)
def test_the_table_names_the_covariance_without_its_details(options, shown, tmp_path):
    fit = iv.tsls(DATA.with_columns(pl.col("g").alias("town, state")), MODEL, **options)
    fit.save(path := tmp_path / "fit.json")
    assert ["Standard errors", shown, shown] in cells(iv.compare([fit, iv.load(path)]))
