"""Past a limit the refusal is quick and clear, and up to it a model works."""

import json
import subprocess
import sys
from pathlib import Path
from unittest import mock

import polars as pl
import pytest
from support import oversized
from support.helpers import assert_close
from support.oversized import many, nested

import ivframe as iv
from ivframe import tuning
from ivframe.formula import expansion, limits, model_from_text


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's caps on a process")
def test_each_refusal_fits_under_a_cap_on_memory_and_cpu_time():
    child = subprocess.run([sys.executable, oversized.__file__], capture_output=True, text=True)
    said = dict(map(json.loads, child.stdout.splitlines()))
    for name, (_, expected) in oversized.CALLS.items():
        assert name in said, f"{name} ended the process with {child.returncode}: {child.stderr}"
        assert expected in said[name], name
        assert len(said[name]) < 600, name


def test_a_power_is_refused_before_any_product_is_made():
    terms = model_from_text(f"y ~ {many('x{}', 11)}").exogenous
    budget = mock.Mock(limits.Budget)  # which every term that is made draws on
    with pytest.raises(iv.FormulaError, match="1,500 terms"):
        expansion.to_order(terms, 20, budget, terms[0].place)
    assert not budget.spend.called
    assert len(expansion.to_order(terms, 2, budget, terms[0].place)) <= budget.spend.call_count
    with pytest.raises(iv.FormulaError, match="1,500 terms"):
        model_from_text(f"y ~ ({many('x{}', 11)})^20")


@pytest.mark.parametrize(
    ("text", "count"),
    [
        (f"y ~ ({many('x{}', 10)})^20", 1_023),
        (f"y ~ ({many('x{}', 54)})^2", 1_485),
        ("y ~ (a * b + c)^999999999", 7),
        ("y " + many("x{}", 10, "##"), 1_023),
        ("y L(1/1500).x", 1_500),
        ("y ~ " + many("x" * 120 + "{}", 1_500), 1_500),
    ],
    ids=range(6),
)
def test_a_formula_just_within_the_limits(text, count):
    assert len(model_from_text(text).exogenous) == count


def test_a_long_sum_or_list_of_alternatives_is_not_deep(data, compute):
    where = many("g == {}", 300, " | ") + " and " + many("x1 < {}", 300, " & ")
    fit = iv.ols(data, f"y ~ I(x2 + {many('x1 - z1', 150)} - x1)", where=where, compute=compute)
    summed = data.with_columns(s=pl.col("x2") + 149 * pl.col("x1") - 150 * pl.col("z1"))
    assert_close(list(fit.coef.values()), list(iv.ols(summed, "y ~ s").coef.values()))
    assert_close(
        fit.lincom(many("_cons", 1_001, " - ")).tidy()["estimate"], -999 * fit.coef["Intercept"]
    )


@pytest.mark.parametrize(
    ("term", "same"),
    [
        (nested("abs(", "x1", ")", 99), "abs(x1)"),
        (f"I({many('x1', 2, '*')}{'*1' * 99})", "I(x1^2)"),
        (f"I({nested('(', 'x1', ' > 0) * 2 - 1', 4)})", "I(2 * (x1 > 0) - 1)"),
    ],
    ids=["functions", "products", "comparisons"],
)
def test_the_deepest_term_is_fitted_saved_and_predicted(term, same, data, compute, tmp_path):
    iv.ols(data, f"y ~ {term}", compute=compute).save(tmp_path / "fit.json")
    found, expected = iv.load(tmp_path / "fit.json"), iv.ols(data, f"y ~ {same}")
    assert_close(found.predict(data), expected.predict())


def test_save_writes_nothing_that_load_would_find_too_large(data, tmp_path, tune):
    fit, path = iv.ols(data, "y ~ x1"), tmp_path / "fit.json"
    fit.save(path)
    tune(MOST_SAVED_BYTES=path.stat().st_size)
    fit.save(path)
    with pytest.raises(iv.DataError, match="limit on a saved fit"):
        iv.ols(data, "y ~ x1 + x2").save(path)
    assert (iv.load(path).coef, list(tmp_path.iterdir())) == (fit.coef, [path])


def test_the_manual_states_each_limit():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text()
    figures = [value for name, value in vars(limits).items() if name.startswith("MAX_")]
    rows = [line.split(" | ")[1] for line in page.splitlines() if line.startswith("| ")]
    for figure in [*figures, tuning.MOST_SAVED_BYTES]:
        rows.remove(f"{figure:,}")
