"""Weak-instrument tests against ivmodels, and the shapes and edges of their confidence sets."""

import numpy as np
import polars as pl
import pytest
from ivmodels import tests as oracle
from ivmodels.confidence_set import ConfidenceSet
from oracles.diagnostics import clr_p_value
from support.weak_tests import weak_tests

import ivframe as iv
from ivframe.diagnostics.weak_statistics import clr_p_values

NAMES = ("anderson_rubin", "kleibergen", "clr")


def simulated(seed, strength, k=3, n=300, invalid=0.0, sign=1):
    rng = np.random.default_rng(seed)
    z, (x, v, noise) = rng.normal(size=(k, n)), rng.normal(size=(3, n))
    d = sign * (strength * z.sum(axis=0) + 0.5 * x + v)
    y = 1 + d + x + invalid * z[0] + (0.8 * v + 0.6 * noise) * np.sqrt(0.5 + z[0] ** 2 / 2)
    columns = {"y": y, "d": d, "x": x, **{f"z{i}": z[i] for i in range(k)}}
    data = pl.DataFrame({**columns, "g": np.arange(n) % 40, "t": np.arange(n)})
    return data, f"y ~ x + [d ~ {' + '.join(f'z{i}' for i in range(k))}]"


def sets_of(result):
    return {name: result.confidence_sets.filter(test=name).drop("test").rows() for name in NAMES}


def p_values(fit, value):
    return dict(weak_tests(fit, value).tidy().select("test", "p_value").iter_rows())


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("seed", "strength", "k"), [(0, 0.5, 3), (1, 0.1, 3), (2, 0.06, 5), (3, 0.3, 1)]
)
def test_agrees_with_ivmodels(seed, strength, k):
    data, model = simulated(seed, strength, k)
    arrays = [data.select(c).to_numpy() for c in ("^z.*$", "d")] + [data["y"].to_numpy()]
    controls, result = {"C": data.select("x").to_numpy()}, iv.tsls(data, model).weak_robust(0.8)
    oracles = {
        "anderson_rubin": ("anderson_rubin_test", {"critical_values": "f"}),
        "kleibergen": ("lagrange_multiplier_test", {}),
        "clr": ("conditional_likelihood_ratio_test", {}),
    }
    for name, (function, options) in oracles.items():
        expected = getattr(oracle, function)(*arrays, np.array([0.8]), **controls, **options)
        row = result.tidy().filter(test=name).select("statistic", "p_value").row(0)
        assert row == pytest.approx(expected, rel=1e-6, abs=1e-6), name
        found = getattr(oracle, f"inverse_{function}")(*arrays, **controls, **options)
        found = found if isinstance(found, ConfidenceSet) else ConfidenceSet.from_quadric(found)
        ours = sets_of(result)[name]
        # Its search can miss K's narrow interval where AR is greatest, but its test confirms ours.
        assert len(ours) - len(found.boundaries) in ((0, 1) if name == "kleibergen" else (0,))
        for interval in found.boundaries:
            assert any(np.allclose(each, interval, rtol=1e-4, atol=1e-5) for each in ours), name
        for edge in np.ravel(ours)[np.isfinite(np.ravel(ours))]:
            _, p_value = getattr(oracle, function)(*arrays, np.array([edge]), **controls, **options)
            assert p_value == pytest.approx(0.05, abs=1e-5), name


@pytest.mark.parametrize("vcov", ["unadjusted", "robust", iv.Cluster("g"), iv.HAC(3)])
@pytest.mark.parametrize(
    ("strength", "k", "invalid", "sign"),
    [(1, 4, 0, 1), (0.08, 3, 0, -1), (0, 2, 0, 1), (0.05, 1, 0, 1), (0.4, 6, 0.6, -1)],
)
def test_a_set_is_exactly_what_its_test_accepts(vcov, strength, k, invalid, sign):
    data, model = simulated(5, strength, k, invalid=invalid, sign=sign)
    fit = iv.tsls(data, model, vcov=vcov, time="t")
    result = fit.weak_robust(level=0.9)
    sets = sets_of(result)
    assert weak_tests(fit, 0).tidy().equals(result.tidy())
    for name, intervals in sets.items():
        edges = np.ravel(intervals)
        assert (np.diff(edges) > 0).all()
        for edge in edges[np.isfinite(edges)]:
            assert p_values(fit, edge)[name] == pytest.approx(0.1, abs=1e-8), name
    # The curves of the plot give the tests at many values at once.
    values = 1 + np.tan(np.linspace(-1.57, 1.57, 101))
    curves = result._p_values(values)
    for i in range(0, 101, 20):
        assert p_values(fit, values[i]) == pytest.approx({n: curves[n][i] for n in NAMES}, abs=1e-9)
    for name in NAMES:
        accepted = [any(low < value < high for low, high in sets[name]) for value in values]
        assert (curves[name] > 0.1).tolist() == accepted, name


def test_sets_can_be_empty_disjoint_or_the_whole_line():
    def anderson_rubin(*arguments, **options):
        result = iv.tsls(*simulated(*arguments, **options)).weak_robust()
        return sets_of(result)["anderson_rubin"], str(result)

    found, text = anderson_rubin(0, 1, invalid=1)
    assert (found, "Anderson-Rubin  empty" in text) == ([], True)
    assert anderson_rubin(1, 0)[0] == [(-np.inf, np.inf)]
    (first, second), text = anderson_rubin(0, 0, k=1, invalid=1)
    assert (first[0], second[1], "] and [" in text) == (-np.inf, np.inf, True)


@pytest.mark.parametrize("vcov", ["unadjusted", "robust"])
def test_narrow_sets_far_from_zero_are_found(vcov):
    data, model = simulated(0, 1, n=2_000)
    data = data.with_columns(pl.col("y") + 1e4 * pl.col("d"), many=10_000)
    fit = iv.tsls(data, model, vcov=vcov, weights="many", weight_type="frequency")
    sets = sets_of(fit.weak_robust())
    (low, high), *_ = sets["clr"]
    assert (len(sets["clr"]), len(sets["kleibergen"])) == (1, 2)
    assert high - low == pytest.approx(2 * 1.96 * fit.se["d"], rel=0.1)
    for name in ("kleibergen", "clr"):
        for edge in np.ravel(sets[name]):
            assert p_values(fit, edge)[name] == pytest.approx(0.05, abs=1e-3)


@pytest.mark.parametrize("k", [2, 3, 10, 180])
def test_the_conditional_p_value_from_no_strength_to_all(k):
    for statistic in (1e-3, 1.0, 4.0, 30.0, 250.0):
        for rank in (0.0, 0.5, 20.0, 1e3, 1e8):
            got = clr_p_values(np.array([statistic]), np.array([rank]), k)[0]
            assert got == pytest.approx(clr_p_value(statistic, rank, k), abs=1e-8)


def test_inverting_a_test_never_rescans(streamed):
    data, model = simulated(0, 0.2)
    reads = []
    source = data.lazy().map_batches(lambda batch: reads.append(batch.height) or batch)
    fit = iv.tsls(source, model, vcov="robust")
    before = sum(reads)
    fit.weak_robust(), fit.weak_robust(1, level=0.5), fit.first_stage()
    assert sum(reads) - before == data.height


@pytest.mark.parametrize("vcov", ["unadjusted", "robust"])
def test_perfect_compliance(vcov):
    data, model = simulated(0, 1, k=2)
    complied = pl.col("z0") - pl.col("z1")
    fit = iv.tsls(data.with_columns(d=complied, y=pl.col("y") - pl.col("d")), model, vcov=vcov)
    result = fit.weak_robust()
    ((low, high),) = sets_of(result)["kleibergen"]
    assert high - low == pytest.approx(2 * 1.96 * fit.se["d"], rel=0.1)
    assert fit.first_stage().tidy().select("partial_r2", "f").row(0) == (pytest.approx(1), None)
    with pytest.raises(iv.IvframeError, match="explain 'd' perfectly"):
        fit.endogeneity()


def test_a_two_way_covariance_is_mended_only_where_a_variance_is_negative():
    data, model = simulated(0, 0.5, k=7)
    fit = iv.tsls(
        data.with_columns(g=pl.col("t") % 10, h=pl.col("t") // 30), model, cluster=["g", "h"]
    )
    with pytest.warns(iv.IvframeWarning, match="set to zero"):
        result = fit.weak_robust(1)
    assert result.tidy()["statistic"][:2].min() > 0


def test_too_few_clusters_for_clr_leave_the_other_tests():
    data, model = simulated(0, 0.5, k=6)
    result = iv.tsls(data.with_columns(pl.col("g") % 12), model, cluster="g").weak_robust(1)
    assert result.tidy()["statistic"].is_null().to_list() == [False, False, True]
    assert "CLR cannot be computed: it needs more than 12 clusters" in str(result)
