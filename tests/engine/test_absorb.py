"""Absorbed effects against the regression with dummies, and against pyfixest."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from support.effects import DATA, effects_data, with_dummies
from support.helpers import (
    COVARIANCES,
    ESTIMATORS,
    IN_TIME,
    MODEL,
    assert_close,
    assert_same_covariance,
    assert_same_fit,
    matrix,
)
from support.pairwise import in_pairs

import ivframe as iv

SLOPES = ["x1", "x2", "d"]
WEIGHTS = {
    "none": {},
    "analytic": {"weights": "w"},
    "frequency": {"weights": "count", "weight_type": "frequency"},
}


def of_slopes(fit):
    covariance = fit.vcov().filter(pl.col("term").is_in(SLOPES)).select(SLOPES).to_numpy()
    return [fit.coef[name] for name in SLOPES], covariance


def assert_same_slopes(fit, expected, factor=1.0, rtol=1e-9):
    (b, covariance), (theirs, their_covariance) = of_slopes(fit), of_slopes(expected)
    assert list(fit.coef) == SLOPES
    assert_close(b, theirs, rtol)
    assert_same_covariance(covariance, factor * their_covariance, rtol)


@pytest.fixture(params=["in memory", "on disk"])
def either_cells(request, tune):
    """On disk, the equations are never written out either."""
    if request.param == "on disk":
        request.getfixturevalue("streamed")
        tune(EFFECT_BUFFER_ROWS=60, MOST_LEVEL_PAIRS=20, MOST_EFFECT_PRODUCTS=0)


@in_pairs
@pytest.mark.parametrize(
    "effects", [["a"], ["b", "a"], ["c", "a", "b"], ["b^c", "a", "c"]], ids=str
)
@pytest.mark.parametrize(("seed", "weights"), list(enumerate(WEIGHTS)))
def test_it_is_the_regression_with_dummies(effects, seed, weights, either_cells):
    data, options = effects_data(seed), {"small": True, "vcov": "robust", **WEIGHTS[weights]}
    fit = iv.tsls(data, MODEL, absorb=effects, **options)
    data = data.filter(fit.predict(statistic="sample"))
    expected = with_dummies(iv.tsls, data, effects, **options)
    assert_same_slopes(fit, expected)
    shared = ["nobs", "df_resid", "r2", "adj_r2", "rss", "rmse"]
    assert_close(fit.glance().select(shared), expected.glance().select(shared))
    assert fit.glance()["n_absorbed"].item() == len(expected.coef) - 3
    np.testing.assert_allclose(fit.predict(data), expected.predict(), atol=1e-9)


@pytest.mark.parametrize("covariance", [*sorted(COVARIANCES.keys() - {"auto"}), "survey"])
def test_every_covariance_counts_the_effects(covariance, compute):
    options = COVARIANCES.get(covariance, {"vcov": iv.Survey("g", "kind"), "weights": "w"})
    fit = iv.tsls(DATA, f"{MODEL} | a + b", compute=compute, **options)
    # The 24 and 9 levels form 3 components.
    inflation = DATA.height / (DATA.height - 30)
    assert_same_slopes(fit, with_dummies(iv.tsls, DATA, ["a", "b"], **options), inflation)


@pytest.mark.parametrize("name", ["ols", "liml", "gmm", "fuller"])
@pytest.mark.parametrize("options", [{"vcov": "unadjusted"}, {"cluster": "g"}], ids=str)
def test_every_estimator(name, options):
    estimator = ESTIMATORS.get(name, iv.liml)
    options = {**options, "small": True, **({"fuller": 1} if name == "fuller" else {})}
    fit = estimator(DATA, MODEL, absorb="a + b", **options)
    assert_same_slopes(fit, with_dummies(estimator, DATA, ["a", "b"], **options))


def test_cue_is_that_of_the_demeaned_data(compute):
    demeaned = DATA.with_columns(
        pl.col(name) - pl.col(name).mean().over("a") for name in ("y", *SLOPES, "z1", "z2", "z3")
    )
    fit, expected = (
        iv.cue(DATA, f"{MODEL} | a", compute=compute),
        iv.cue(demeaned, MODEL, intercept=False),
    )
    assert_same_slopes(fit, expected, DATA.height / (DATA.height - 24), 1e-7)


@in_pairs
@pytest.mark.parametrize("estimator", [iv.tsls, iv.liml, iv.gmm])
@pytest.mark.parametrize(
    "options", [{"vcov": "unadjusted"}, {"vcov": "robust"}, {"cluster": "g"}], ids=str
)
def test_diagnostics(estimator, options, either_size):
    """F statistics are the same, and those that take S as it is have its factor."""
    fit = estimator(DATA, MODEL, absorb=["a", "b"], **options)
    expected, share = with_dummies(estimator, DATA, ["a", "b"], **options), 1 - 30 / DATA.height
    ours, theirs = fit.diagnostics().tidy(), expected.diagnostics().tidy()
    assert ours.select("test", "df", "df_denom").equals(theirs.select("test", "df", "df_denom"))
    is_scaled = ours["df"].is_not_null() & ours["df_denom"].is_null() & (ours["test"] != "basmann")
    assert_close(ours["statistic"], theirs["statistic"] * np.where(is_scaled, share, 1), 1e-8)
    assert_close(
        matrix(fit.first_stage().tidy())[:, :-1],
        matrix(expected.first_stage().tidy())[:, :-1],
        1e-7,
    )
    sets = [each.weak_robust().confidence_sets for each in (fit, expected)]
    if options != {"vcov": "unadjusted"}:
        sets = [each.filter(test="anderson_rubin") for each in sets]
    assert_close(matrix(sets[0]), matrix(sets[1]), 1e-6)


@pytest.mark.filterwarnings("ignore:Omitted because of collinearity")
def test_first_stage_fits_and_a_break_at_a_known_date():
    fit = iv.tsls(DATA, f"{MODEL} | a + b", small=True, vcov="robust", **IN_TIME)
    expected = with_dummies(iv.tsls, DATA, ["a", "b"], small=True, vcov="robust", **IN_TIME)
    stage, theirs = fit.first_stage().fits["d"], expected.first_stage().fits["d"]
    assert_close([stage.coef["z1"], stage.se["z1"]], [theirs.coef["z1"], theirs.se["z1"]])
    np.testing.assert_allclose(stage.predict(), theirs.predict(), atol=1e-9)
    model, options = "y ~ x1 + x2", {"vcov": "robust", **IN_TIME}
    fits = (
        iv.ols(DATA, model, absorb="a", **options),
        with_dummies(iv.ols, DATA, ["a"], model, **options),
    )
    assert_close(*(f.structural_break(1990, terms=["x1", "x2"]).tidy()["statistic"] for f in fits))


@pytest.mark.parametrize(
    ("effects", "options", "counted"),
    [
        ("a", {"cluster": "a"}, 0),
        ("a", {"cluster": "coarse"}, 0),
        ("a + c", {"cluster": "coarse"}, 3),
        ("t + c", {"vcov": iv.DriscollKraay(2), **IN_TIME}, 3),
        ("a", {"vcov": iv.Survey("coarse")}, 0),
        ("unit", {"vcov": iv.HAC(2), **IN_TIME}, 8),
    ],
)
def test_effects_nested_in_clusters_are_not_counted(effects, options, counted):
    data = DATA.with_columns(coarse=(pl.col("a") // 2).cast(pl.String))
    fit = iv.tsls(data, MODEL, absorb=effects, **options)
    expected = with_dummies(iv.tsls, data, effects.split(" + "), **options)
    assert_same_slopes(fit, expected, data.height / (data.height - counted))


def test_what_three_nested_effects_leave_is_counted():
    """Within each cluster the three share a trend, which no pair of them shows."""
    data = pl.concat([DATA, effects_data(1)]).with_columns(
        state=pl.col("a") % 10, year=pl.col("t") % 2, born=pl.col("unit") % 2
    )
    data = data.with_columns(age=pl.col("year") - pl.col("born"))
    effects = ["state^year", "state^born", "state^age", "c"]
    fit = iv.tsls(data, MODEL, absorb=effects, cluster="state")
    expected = with_dummies(iv.tsls, data, effects, cluster="state")
    assert_same_slopes(fit, expected, data.height / (data.height - 3))


def test_an_effect_nested_in_either_of_two_clusterings():
    demeaned = DATA.with_columns(pl.col(n) - pl.col(n).mean().over("a") for n in ("y", "x1"))
    fit = iv.ols(DATA, "y ~ x1 | a", cluster=["g", "a"])
    plain, n = iv.ols(demeaned, "y ~ 0 + x1", cluster=["g", "a"]), DATA.height
    assert_close(fit.se["x1"] ** 2, plain.se["x1"] ** 2 * (n - 1) / (n - 2))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_nested_effects_count_as_one_constant(name):
    """As in xtreg: every statistic is that of the demeaned data with an intercept."""
    demeaned = DATA.with_columns(
        pl.col(n) - pl.col(n).mean().over("a") for n in ("y", *SLOPES, "z1", "z2", "z3")
    )
    options = {"cluster": "a", "small": True}
    fit = ESTIMATORS[name](DATA, MODEL, absorb="a", **options)
    plain = ESTIMATORS[name](demeaned, MODEL, intercept=False, **options)
    share = (DATA.height - 4) / (DATA.height - 3)
    assert_same_slopes(fit, plain, 1 / share, 1e-7)
    assert_close(fit.glance()["wald"], share * plain.glance()["wald"], 1e-7)


def test_the_tests_of_a_first_stage_count_that_constant():
    fit = iv.tsls(DATA, f"{MODEL} | a + c", cluster="a")
    stage = iv.ols(DATA, "d ~ x1 + x2 + z1 + z2 + z3 | a + c", cluster="a")
    reduced = iv.ols(DATA, "y ~ x1 + x2 + z1 + z2 + z3 | a + c", cluster="a")
    dummies = with_dummies(iv.ols, DATA, ["a", "c"], "d ~ x1 + x2 + z1 + z2 + z3", cluster="a")
    f, anderson_rubin, uncorrected = (
        each.test("z1", "z2", "z3").tidy()["statistic"].item() for each in (stage, reduced, dummies)
    )
    assert_close(f, uncorrected * (DATA.height - 5 - 3 - 1) / (DATA.height - 5 - 27))
    assert_close([fit.first_stage().tidy()["f"][0], fit.first_stage().glance()["kp_f"][0]], f)
    assert_close(fit.weak_robust().tidy()["statistic"][0], anderson_rubin)
    one = iv.tsls(DATA, "y ~ x1 + [d ~ z1] | a + c", cluster="a").first_stage()
    assert_close(one.glance()["effective_f"], one.tidy()["f"])


def test_a_fit_that_did_not_count_that_constant_is_known_for_the_same():
    fit = iv.ols(DATA, "y ~ x1 + x2 | a + c", cluster="a")
    df, found = DATA.height - 2 - 3, fit._coefficients
    assert fit._repeats(replace(found, core=found.core * (df - 1) / df))
    assert not fit._repeats(replace(found, core=found.core * (df - 2) / df))


def workers(seed, n_workers, n_firms, movers, *, reach=None, spells=4):
    """With `reach`, workers move only to nearby firms, which makes the graph long and thin."""
    rng = np.random.default_rng(seed)
    worker = np.repeat(np.arange(n_workers), spells)
    home = rng.integers(n_firms, size=n_workers)
    away = (home + rng.integers(1, reach or n_firms, size=n_workers)) % n_firms
    has_moved = (rng.random(n_workers) < movers)[worker] & (np.arange(len(worker)) % spells > 1)
    firm = np.where(has_moved, away[worker], home[worker])
    pull = rng.normal(size=n_workers)[worker] + np.cumsum(rng.normal(size=n_firms))[firm]
    x, noise = rng.normal(size=(2, len(worker)))
    year = rng.integers(6, size=len(worker))
    columns = {"worker": worker, "firm": firm, "year": year, "pull": pull}
    return pl.DataFrame({**columns, "x": x + pull, "y": 2 * x + 3 * pull + noise})


@pytest.mark.parametrize("effects", ["worker + firm", "worker + firm + year"])
@pytest.mark.parametrize(("movers", "reach"), [(0.05, None), (0.5, None), (0.3, 2), (0.6, 8)])
def test_poorly_connected_designs(effects, movers, reach, tune):
    tune(MOST_PRECONDITIONER_FILL=100_000, MOST_EFFECT_ITERATIONS=400)
    data = workers(1, 30_000, 3_000, movers, reach=reach)
    with pytest.warns(iv.IvframeWarning, match="absorbed effects or other terms: 'pull'"):
        fit = iv.ols(data, f"y ~ pull + x | {effects}", vcov="robust")
    assert abs(fit.coef["x"] - 2) < 4 * fit.se["x"]
    # These conditions define least squares.
    scored = data.with_columns(u=fit.predict(statistic="residuals")).drop_nulls()
    for key in effects.split(" + "):
        assert scored.group_by(key).agg(pl.col("u").mean())["u"].abs().max() < 1e-8
    assert abs(scored["u"].dot(scored["x"])) < 1e-8 * scored.height
    assert_close(scored["u"].dot(scored["u"]), fit.glance()["rss"])


def test_a_solver_that_stops_short_raises(tune):
    tune(MOST_EFFECT_PRODUCTS=0, MOST_EFFECT_ITERATIONS=5)
    with pytest.raises(iv.ConvergenceError, match="tolerance of 1e-10"):
        iv.ols(workers(0, 2_000, 200, 0.3, reach=2), "y ~ x | worker + firm")


def test_three_effects_too_large_for_their_exact_rank(tune):
    data = DATA.with_columns(age=pl.col("c") + pl.col("region"))
    exact = iv.ols(data, "y ~ x1 | c + region + age")
    tune(MOST_LEVELS_RANKED=0)
    bounded = iv.ols(data, "y ~ x1 | c + region + age")
    assert [fit.glance()["n_absorbed"].item() for fit in (exact, bounded)] == [12, 13]
    assert "three or more effects" in str(bounded)


@in_pairs
@pytest.mark.parametrize("seed", range(4))
def test_singletons_are_dropped_again_and_again(seed, compute, either_size):
    rng, n = np.random.default_rng(seed), DATA.height
    data = DATA.with_columns(
        a=rng.integers(110, size=n),
        b=rng.integers(110, size=n),
        x2=pl.when(pl.col("g") > 2).then("x2"),
    )
    kept, rounds = data.drop_nulls(), 0
    while not (
        has_company := kept.select((pl.len().over("a") > 1) & (pl.len().over("b") > 1)).to_series()
    ).all():
        kept, rounds = kept.filter(has_company), rounds + 1
    # A level that only a singleton has is no level of the sample.
    lone = pl.when(pl.col("y").is_in(kept["y"].implode())).then("kind").otherwise(pl.lit("A"))
    data, model = data.with_columns(kind=lone), "y ~ x1 + x2 + kind | a + b"
    fit = iv.ols(data, model, cluster="h", compute=compute)
    assert rounds > 1
    assert_same_fit(fit, iv.ols(kept, model, cluster="h"), ignore=["n_dropped", "n_singletons"])
    counts = fit.glance().select("n_dropped", "n_singletons").row(0)
    assert counts == (n - kept.height, data.drop_nulls().height - kept.height)
    assert fit.predict(statistic="sample").sum() == kept.height
    assert_close(fit.describe_sample().tidy()["mean"][0], kept["y"].mean())


def test_frequency_weights_are_repeated_rows():
    data = DATA.with_columns(a=pl.int_range(pl.len()) % 250)
    repeated = data[np.repeat(np.arange(data.height), data["count"])]
    fit = iv.tsls(data, f"{MODEL} | a + c", vcov="robust", **WEIGHTS["frequency"])
    assert_same_fit(fit, iv.tsls(repeated, f"{MODEL} | a + c", vcov="robust"))
    assert fit.glance()["n_singletons"].item() > 0


def test_the_size_of_tests_in_a_panel_of_two_periods():
    """Without S's factor, each would reject about 17% of the time."""
    rng, rejections = np.random.default_rng(0), []
    for _ in range(300):
        z1, z2, u, v = rng.normal(size=(4, 600))
        d, unit = z1 + z2 + v, np.arange(600) // 2
        data = pl.DataFrame({"y": u + v + unit, "d": d, "z1": z1, "z2": z2, "unit": unit})
        fit = iv.gmm(data, "y ~ [d ~ z1 + z2] | unit")
        rejections.append(np.less(fit.glance().select("wald_p_value", "j_p_value").row(0), 0.05))
    np.testing.assert_allclose(np.mean(rejections, axis=0), 0.05, atol=0.035)


@pytest.mark.filterwarnings("ignore")
def test_against_pyfixest():
    import pyfixest

    data = workers(2, 900, 60, 0.4).sample(fraction=0.7, seed=0)
    data = data.with_columns(
        z=pl.col("x") + pl.col("year") ** 2 * pl.col("x").sin(),
        w=pl.col("year") + 1.0,
        g=pl.int_range(pl.len()) % 47,
    )
    for ours, theirs in [
        ({"vcov": "unadjusted"}, "iid"),
        ({"vcov": "robust"}, "hetero"),
        ({"cluster": "g"}, {"CRV1": "g"}),
    ]:
        model = "y ~ 1 | worker + firm | x ~ z"
        fit = iv.tsls(data, model, small=True, weights="w", **ours)
        peer = pyfixest.feols(
            model,
            data.to_pandas(),
            vcov=theirs,
            weights="w",
            fixef_tol=1e-12,
            fixef_maxiter=100_000,
        )
        assert fit.glance()["nobs"].item() == peer._N
        assert_close([fit.coef["x"], fit.se["x"]], [peer.coef()["x"], peer.se()["x"]], 1e-7)

    for effects in ("worker", "worker + year"):
        fit = iv.ols(data, f"y ~ x | {effects}", cluster="worker")
        peer = pyfixest.feols(f"y ~ x | {effects}", data.to_pandas(), {"CRV1": "worker"})
        assert_close(fit.se["x"], peer.se()["x"], 1e-7)
