"""Changes to the data that must change no number. Each seed draws its own case."""

import numpy as np
import polars as pl
import pytest
from support.helpers import COVARIANCES, ESTIMATORS, MODEL, assert_same_fit, panel_data
from support.pairwise import in_pairs

import ivframe as iv

SEEDS = range(18)


def drawn(seed):
    """Data, a function that fits them, and a generator. Every covariance comes up twice."""
    rng = np.random.default_rng(seed)
    estimator = ESTIMATORS[list(ESTIMATORS)[seed % len(ESTIMATORS)]]
    options = {**COVARIANCES[list(COVARIANCES)[seed % len(COVARIANCES)]], "weights": "w"}
    model = "y ~ x1 + kind + [d ~ z1 + z2]"
    return panel_data(seed, units=12), lambda rows, **o: estimator(rows, model, **options, **o), rng


@pytest.mark.parametrize("seed", SEEDS)
def test_row_order_kernel_and_batching(seed, request):
    data, fit, _ = drawn(seed)
    expected = fit(data)
    request.getfixturevalue("streamed")
    shuffled = data.sample(fraction=1, shuffle=True, seed=seed).lazy()
    for compute in ("sql", "arrow", "auto"):
        assert_same_fit(fit(shuffled, compute=compute), expected)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_scale_of_analytic_weights(seed):
    data, fit, rng = drawn(seed)
    assert_same_fit(fit(data.with_columns(pl.col("w") * 10 ** rng.uniform(-40, 40))), fit(data))


@in_pairs
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("is_streamed", [False, True])
def test_missing_values_in_different_rows_give_one_sample(seed, compute, is_streamed, request):
    data, fit, rng = drawn(seed)
    options = COVARIANCES[list(COVARIANCES)[seed % len(COVARIANCES)]]
    used = ["y", "x1", "kind", "d", "w", *getattr(options["vcov"], "columns", [])]
    used += ["unit"] * ("panel" in options) + ["z2"] * ("z2" in fit(data).moment_cov())
    holes = {name: rng.random(data.height) < 0.02 for name in used}
    holed = data.with_columns(
        pl.when(pl.Series(~hole))
        .then(name)
        .otherwise(float("nan") if name in ("x1", "z2", "w") else None)
        for name, hole in holes.items()
    )
    dropped = np.any(list(holes.values()), axis=0)
    expected = fit(data.filter(~dropped))
    if is_streamed:
        request.getfixturevalue("streamed")
    got = fit(holed, compute=compute)
    assert_same_fit(got, expected, ignore=["n_dropped"])
    assert got.glance()["n_dropped"].item() == dropped.sum()


@in_pairs
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    "options",
    [
        *(COVARIANCES[name] for name in ("unadjusted", "robust", "cluster", "two-way")),
        {"vcov": iv.DriscollKraay("auto"), "time": "t"},
    ],
    ids=lambda options: str(options["vcov"]),
)
def test_frequency_weights_are_repeated_rows(compute, estimator, options):
    data = panel_data(units=20)
    repeated = data[np.repeat(np.arange(data.height), data["count"])]
    options = {"small": True, "compute": compute, **options}
    fit = ESTIMATORS[estimator](data, MODEL, weights="count", weight_type="frequency", **options)
    assert_same_fit(fit, ESTIMATORS[estimator](repeated, MODEL, **options))


@in_pairs
@pytest.mark.parametrize(
    "dtype",
    [pl.Int8, pl.UInt16, pl.Int32, pl.Int128, pl.Float32, pl.Decimal(12, 0), pl.Decimal(12, 3)],
)
def test_column_types(data, compute, either_size, dtype):
    columns = ["y", "x1", "d", "z1", "g", "region", "count"]
    whole = data.with_columns((pl.col("y", "x1", "d", "z1") * 6 + 60).round())
    model = "y ~ x1 + I(x1^2) + C(region) + flag + [d ~ z1 + z1:x1]"
    options = {"cluster": "g", "weights": "count", "compute": compute}
    doubles = whole.with_columns(pl.col(columns).cast(pl.Float64), flag=(pl.col("z3") > 0) * 1.0)
    typed = whole.with_columns(pl.col(columns).cast(dtype), flag=pl.col("z3") > 0)
    assert_same_fit(iv.gmm(typed, model, **options), iv.gmm(doubles, model, **options))


def test_an_int32_squared_does_not_wrap(data, compute):
    large = data.with_columns(n=(pl.col("x1") * 1e6).cast(pl.Int32))
    fit = iv.ols(large, "y ~ I(n * n) + n:region", compute=compute)
    doubles = large.with_columns(pl.col("n").cast(pl.Float64))
    assert_same_fit(fit, iv.ols(doubles, "y ~ I(n * n) + n:region"))


@in_pairs
@pytest.mark.parametrize(
    "relabel",
    [
        lambda g: g.cast(pl.String),
        lambda g: g.cast(pl.String).cast(pl.Categorical),
        lambda g: g * 0.5 - 3,
        lambda g: pl.when(pl.col("x1") > 0).then(g * 1.0).otherwise(-(0.0 - g)),
        lambda g: g + 2**60,
        lambda g: g * 10**12,
        lambda g: g.cast(pl.UInt64) + pl.lit(2**63, pl.UInt64),
        lambda g: (g * 4 - 120).cast(pl.Int8),
        lambda g: g.cast(pl.Date),
        lambda g: g.cast(pl.Datetime("ns", "Asia/Tokyo")),
        lambda g: g.cast(pl.Duration("ns")),
        lambda g: g.cast(pl.String).cast(pl.Binary),
    ],
)
def test_cluster_keys_of_any_type(data, compute, either_size, relabel):
    relabelled = data.with_columns(g=relabel(pl.col("g")))
    fit = iv.gmm(relabelled, MODEL, cluster="g", compute=compute)
    assert_same_fit(fit, iv.gmm(data, MODEL, cluster="g"))


@pytest.mark.parametrize("covariance", ["cluster", "bartlett", "qs", "driscoll-kraay"])
def test_totals_from_a_table_or_from_sorted_rows(data, streamed, tune, covariance):
    options = {"compute": "arrow", **COVARIANCES[covariance]}
    in_table = iv.gmm(data, MODEL, **options)
    tune(MOST_TOTALS_CELLS=0)
    from_sorted = iv.gmm(data, MODEL, **options)
    assert "ORDER BY" not in (in_table.explain().tidy()["sql"][-1] or "")
    assert "ORDER BY" in from_sorted.explain().tidy()["sql"][-1]
    assert_same_fit(from_sorted, in_table)


@pytest.mark.parametrize("count", [3, 6, 12, 13])
def test_frequency_weights_lose_no_observation_to_rounding(data, compute, count):
    """The square of each of these weights' roots is just below the weight."""
    for rows in range(4, 12):
        weighted = data.select("y", "x1").drop_nulls().head(rows).with_columns(count=count)
        fit = iv.ols(weighted, "y ~ x1", weights="count", weight_type="frequency", compute=compute)
        assert fit.glance()["nobs"].item() == rows * count
