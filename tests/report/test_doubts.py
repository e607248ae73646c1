"""A doubt is printed, raised as a warning, and on the command line in stderr and the JSON."""

import json
import warnings

import polars as pl
import pytest
from support.helpers import IN_TIME, MODEL, panel_data

import ivframe as iv
from ivframe.cli import main

DATA = panel_data().with_columns(
    total=(pl.col("x1") + pl.col("x2")).cast(pl.Float32),
    twice=2 * pl.col("x1"),
    twice_in_b=pl.when(pl.col("kind") == "b").then(2 * pl.col("x1")).otherwise("z4"),
    high=pl.col("y") > 0,
    far=pl.col("z4") + 100,
)
PROBABILITY = ["--weights", "w", "--weight-type", "probability", "--vcov", "unadjusted"]
DOUBTS = {
    "Nearly collinear": ["ols", "y ~ x1 + x2 + total"],
    "Omitted because": ["ols", "y ~ x1 + twice"],
    "The fit is perfect": ["ols", "twice ~ x1"],
    "not valid under probability weights": ["tsls", MODEL, *PROBABILITY],
    "only 4 clusters": ["ols", "y ~ x1", "--cluster", "region"],
    "hardly determine": ["probit", "high ~ x1 + x2", "--het", "far"],
}


@pytest.fixture
def run(tmp_path, capsys):
    DATA.write_parquet(path := tmp_path / "rows.parquet")

    def running(estimator, *rest):
        assert main([estimator, str(path), *rest]) == 0
        output, errors = capsys.readouterr()
        return json.loads(output) if "json" in rest else " ".join(output.split()), errors

    return running


@pytest.mark.parametrize("doubt", DOUBTS)
@pytest.mark.parametrize("by", [[], ["--by", "kind"]], ids=["one fit", "by"])
def test_a_doubt_is_in_every_output(doubt, by, run):
    table, errors = run(*DOUBTS[doubt], *by)
    document, same_errors = run(*DOUBTS[doubt], *by, "--format", "json")
    assert doubt in table
    assert doubt in errors
    assert errors == same_errors
    assert errors == "".join(f"ivframe: warning: {each}\n" for each in document["warnings"])
    assert not any(doubt in note for note in document["notes"])
    if by:
        groups = [row["kind"] for row in document["group_warnings"] if doubt in row["warning"]]
        assert groups == ["a", "b", "c"]


def test_the_omitted_terms_of_each_group(run):
    document, _ = run("ols", "y ~ x1 + twice_in_b", "--by", "kind", "--format", "json")
    assert document["omitted"] == [{"kind": "b", "term": "twice_in_b"}]
    document, errors = run("ols", "y ~ x1", "--by", "kind", "--format", "json")
    assert document["omitted"] == document["warnings"] == document["group_warnings"] == []
    assert not errors


def test_plain_information_is_in_the_json_and_is_no_warning(run):
    flags = ["--time", "t", "--panel", "unit", "--diagnostics", "--format", "json"]
    document, errors = run("tsls", "y ~ lag(x1) + [d ~ z4]", *flags)
    assert (errors, document["warnings"]) == ("", [])
    for note in ("Time steps by 1", "The instruments look weak", "exactly identified"):
        assert any(note in each for each in document["notes"])


def test_a_doubt_about_a_test_is_in_the_json(run):
    flags = ["--wmatrix", "unadjusted", "--vcov", "robust", "--diagnostics", "--format", "json"]
    document, errors = run("gmm", MODEL, *flags)
    assert "J is chi-squared only if" in document["warnings"][0]
    assert document["warnings"][0] in errors


@pytest.mark.parametrize(
    ("call", "doubt"),
    [
        (lambda: iv.gmm(DATA, MODEL, wmatrix="unadjusted", vcov="robust").overid(), "chi-squared"),
        (
            lambda: iv.probit(DATA, "high ~ x1 + [d ~ z1 + z2]", compat="hip").overid(),
            "not chi-squared",
        ),
        (
            lambda: iv.ols(DATA, "y ~ x1 + I(x2 * (t < 1990))", **IN_TIME).structural_break(1990),
            "collinear within a regime",
        ),
        (lambda: iv.tsls(DATA, "y ~ [twice ~ x1]").first_stage().fits["twice"], "perfect"),
    ],
)
def test_what_follows_a_fit_warns_once_of_what_it_prints(call, doubt):
    with warnings.catch_warnings(record=True, action="always") as seen:
        result = call()
    (warning,) = seen
    assert doubt in str(warning.message)
    assert warning.filename == __file__
    assert " ".join(str(result).split()).count(doubt) == 1
