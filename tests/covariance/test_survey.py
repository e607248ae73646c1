"""Survey designs against the linearisation formula on the rows, and a simulation of coverage."""

import duckdb
import numpy as np
import polars as pl
import pytest
from oracles.linear import Naive, survey_linkage
from oracles.systems import EQUATIONS, SYSTEM, NaiveSystem, system_data
from scipy.stats import f, t
from support.helpers import (
    MODEL,
    assert_close,
    assert_same_covariance,
    assert_same_fit,
    matrix,
    panel_data,
)
from support.pairwise import in_pairs

import ivframe as iv
from ivframe.cli import main

# PSUs are numbered within strata, so one number is several PSUs.
DESIGN = {"psu": pl.col("g") % 9, "size": 15 + pl.col("kind").rank("dense") * 200}
DATA = panel_data().with_columns(**DESIGN, share=0.25)
SAMPLING = {"weights": "w", "weight_type": "probability"}
SURVEY = iv.Survey("psu", "kind", "size")


@in_pairs
@pytest.mark.parametrize("where", [None, "x1 > 0.6"])
@pytest.mark.parametrize(
    "survey",
    [SURVEY, iv.Survey("psu"), iv.Survey(strata="region", fpc="share"), iv.Survey()],
    ids=repr,
)
def test_the_linearised_variance(survey, where, compute, either_size):
    inside = DATA["x1"] > (0.6 if where else -9)
    # Outside the subpopulation, a missing value does not take a PSU out of the design.
    data = DATA.with_columns(y=pl.when(inside).then("y"))
    fit = iv.tsls(data, MODEL, vcov=survey, where=where, compute=compute, **SAMPLING)
    naive, (links, df) = Naive(DATA.filter(inside), weights="w"), survey_linkage(DATA, survey)
    b, bread = naive.k_class(1)
    plain = naive.fitted(naive.X, naive.Z) @ bread * (naive.y - naive.X @ b)[:, None]
    influence = plain * naive.w[:, None]
    covariance = influence.T @ links[np.ix_(inside, inside)] @ influence
    assert_close(list(fit.coef.values()), b)
    assert_same_covariance(matrix(fit.vcov()), covariance)

    row, wald = fit.glance().row(0, named=True), b[1:] @ np.linalg.solve(covariance[1:, 1:], b[1:])
    adjusted = wald * (df - 2) / (3 * df)
    assert (row["df_resid"], row["j"]) == (df, None)
    assert_close([row["wald"], row["wald_p_value"]], [adjusted, f.sf(adjusted, 3, df - 2)], 1e-7)
    assert_close(fit.tidy()["p_value"], 2 * t.sf(np.abs(b) / np.diag(covariance) ** 0.5, df), 1e-7)

    population, scale = DATA["w"].sum(), naive.w[0] / DATA.filter(inside)["w"][0]
    simple = scale * population / (DATA.height - 1) * np.sum(plain * influence, axis=0)
    ratios, unsampled = (
        np.diag(covariance) / simple,
        1 - DATA.height / population * bool(survey.fpc),
    )
    found = fit.design_effects().tidy()
    assert_close(found.select("deff", "deft"), np.column_stack([ratios / unsampled, ratios**0.5]))


def test_a_simple_random_sample_has_no_design_effect():
    data = DATA.with_columns(w=4)
    for survey, deft in ((iv.Survey(), 1), (iv.Survey(fpc="share"), 0.75**0.5)):
        found = iv.gmm(data, "y ~ [d ~ z1]", vcov=survey, **SAMPLING).design_effects().tidy()
        assert_close(found.select("deff", "deft"), [[1, deft]] * 2)
        wide = system_data(holes=0.1).with_columns(w=4, share=0.25)
        for fit in (
            iv.sureg(wide, SYSTEM, vcov=survey, **SAMPLING),
            iv.suregub(wide, SYSTEM, method="gls", vcov=survey, **SAMPLING),
        ):
            assert_close(fit.design_effects().tidy().select("deff", "deft"), [[1, deft]] * 8)


@pytest.mark.parametrize("method", ["pairwise", "gls"])
def test_systems(method, compute):
    data = system_data(holes=0.1).with_columns(**DESIGN)
    fit = iv.suregub(data, SYSTEM, method=method, vcov=SURVEY, compute=compute, **SAMPLING)
    links, df = survey_linkage(data, SURVEY)
    assert_same_covariance(
        matrix(fit.vcov()), NaiveSystem(data, EQUATIONS, weights="w").fit(method, vcov=links)[1]
    )
    assert fit.test("c").tidy()["df_denom"][0] == df - 1


@pytest.mark.parametrize("estimator", [iv.liml, iv.gmm, iv.cue])
def test_any_estimator_source_or_scale_of_weights(estimator, compute, streamed):
    expected = estimator(DATA, MODEL, vcov=SURVEY, where=pl.col("z4") < 1, **SAMPLING)
    moved = DATA.reverse().with_columns(
        pl.col("w") * 1e6, kind=pl.date(2000, pl.col("kind").rank("dense"), 1)
    )
    with duckdb.connect() as connection:
        source = connection.from_arrow(moved.to_arrow())
        fit = estimator(source, MODEL, vcov=SURVEY, where="z4 < 1", compute=compute, **SAMPLING)
    assert_same_fit(fit, expected, 1e-7)


def test_intervals_cover_the_populations_coefficient():
    rng, hits = np.random.default_rng(0), []
    stratum, psu = np.divmod(np.arange(4_000) // 10, 40)
    z, noise = rng.normal(size=(2, 4_000)) + rng.normal(size=(2, 400))[:, np.arange(4_000) // 10]
    population = pl.DataFrame(
        {"h": stratum, "psu": psu, "x": z, "y": stratum * z / 5 + noise, "size": 40}
    )
    truth = iv.ols(population, "y ~ x").coef["x"]
    taken = 12 + 2 * np.arange(10)
    for _ in range(150):
        ranks = rng.permuted(np.tile(np.arange(40), (10, 1)), axis=1)
        sample = population.with_columns(w=40 / taken[stratum]).filter(
            ranks[stratum, psu] < taken[stratum]
        )
        row = (
            iv.ols(sample, "y ~ x", vcov=iv.Survey("psu", "h", "size"), **SAMPLING)
            .tidy()
            .row(1, named=True)
        )
        hits.append(row["conf_low"] < truth < row["conf_high"])
    assert 0.9 < np.mean(hits) < 0.99


LONELY = DATA.with_columns(psu=pl.when(kind="b").then(1).otherwise("psu"))


def test_a_stratum_that_was_certain_to_be_sampled_may_have_one_psu():
    data = LONELY.with_columns(size=pl.when(kind="b").then(1).otherwise("size"))
    assert iv.tsls(data, MODEL, vcov=SURVEY, **SAMPLING).glance()["df_resid"][0] == 16


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (LONELY, {}, "stratum 'b' of 'kind' has one PSU"),
        (DATA.with_columns(size="g"), {}, "'size' runs from"),
        (DATA.with_columns(size=5), {}, "9 PSUs, and 'size' runs from 5"),
        (DATA.with_columns(size="kind"), {}, "'size' has type String"),
        (DATA.drop("psu"), {}, "psu='psu' is not a column"),
        (DATA, {"small": True}, "Leave out small="),
        (DATA, {"weights": "count", "weight_type": "frequency"}, "sampling weights"),
    ],
)
def test_a_bad_design(data, options, message, compute):
    with pytest.raises(iv.IvframeError, match=message):
        iv.tsls(data, MODEL, vcov=SURVEY, compute=compute, **options)


@pytest.mark.parametrize(
    "call",
    [
        "diagnostics()",
        "endogeneity()",
        "overid()",
        "first_stage()",
        "weak_robust()",
        "structural_break()",
        "expr('stdf')",
    ],
)
def test_what_stata_refuses_after_svy(call):
    with pytest.raises(iv.IvframeError, match=r"iv\.Survey"):
        eval(f"fit.{call}", {"fit": iv.tsls(DATA, MODEL, vcov=SURVEY, **SAMPLING)})


def test_the_command_line(tmp_path, capsys):
    DATA.write_parquet(path := tmp_path / "data.parquet")
    flags = [
        "--vcov",
        "survey",
        "--psu",
        "psu",
        "--strata",
        "kind",
        "--fpc",
        "size",
        "--weights",
        "w",
    ]
    assert main(["tsls", str(path), MODEL, *flags, "--save", str(tmp_path / "fit.json")]) == 0
    assert "survey design, 3 strata, 27 PSUs" in capsys.readouterr().out
    assert_same_fit(
        iv.load(tmp_path / "fit.json", path), iv.tsls(DATA, MODEL, vcov=SURVEY, **SAMPLING)
    )
