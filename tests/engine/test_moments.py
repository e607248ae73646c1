"""A fit on a moment table is the fit on its rows, or says that it needs them."""

import pickle
import re
from types import SimpleNamespace

import duckdb
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support.helpers import COVARIANCES, ESTIMATORS, MODEL, WEIGHTS, assert_close, assert_same_fit
from support.moments import COLUMNS, VCOVS, assert_fits_as_rows, table_of
from support.reference import CASES, load

import ivframe as iv

TWO_ENDOGENOUS = "y ~ x1 + [d + d2 ~ z1 + z2 + z3 + z4]"
NEEDS_ROWS = (
    r"C\(|\bi\.|HAC|Driscoll|Survey|suregub|probit|time=|where=|\||log\(|:|data\.|absorb|by="
)
STATA = [case for case in CASES if not re.search(NEEDS_ROWS, case["fit"])]


def assert_same_table(got, expected):
    assert_frame_equal(got, expected, rel_tol=1e-8, abs_tol=1e-12)


@pytest.fixture(scope="module")
def tables(data):
    return {name: table_of(data, [*COLUMNS, "d2", "z4"], **o) for name, o in WEIGHTS.items()}


@pytest.fixture(scope="module")
def table(tables):
    return tables["unweighted"]


@pytest.mark.filterwarnings("ignore:'division' has only 9 clusters")
@pytest.mark.parametrize("case", STATA, ids=[case["id"] for case in STATA])
def test_matches_stata(case):
    def through_moments(estimator):
        def fit(rows, model, **options):
            names = [name for name in rows.columns if re.search(rf"\b{name}\b", case["fit"])]
            kept = {k: options[k] for k in ("cluster", "weights", "weight_type") if k in options}
            if isinstance(options.get("vcov"), iv.Cluster):
                kept["cluster"] = options["vcov"].columns
            numbers = [name for name in names if rows[name].dtype.is_numeric()]
            return estimator(iv.moments(rows, numbers, robust=True, **kept), model, **options)

        return fit

    estimators = {n: through_moments(getattr(iv, n)) for n in [*ESTIMATORS, "sureg", "reg3"]}
    fit = eval(
        case["fit"], {"iv": SimpleNamespace(**vars(iv) | estimators), "data": load(case["data"])}
    )
    assert set(fit.explain().tidy()["kernel"]) == {"moments"}
    results = {call: eval(call, {"fit": fit}) for call in {row[0] for row in case["expected"]}}
    for call, where, column, value, tolerance in case["expected"]:
        got = (results[call].filter(**where) if where else results[call])[column].item()
        assert got == pytest.approx(value, abs=tolerance, rel=0), (call, where, column)


@pytest.mark.parametrize("vcov", VCOVS)
@pytest.mark.parametrize("weighting", WEIGHTS)
@pytest.mark.filterwarnings("ignore:Unadjusted standard errors are not valid")
def test_every_estimator(data, tables, weighting, vcov):
    for estimator in ESTIMATORS.values():
        expected = estimator(data, MODEL, **COVARIANCES[vcov], **WEIGHTS[weighting])
        assert_same_fit(estimator(tables[weighting], MODEL, **COVARIANCES[vcov]), expected)


@pytest.mark.parametrize(
    ("estimator", "model", "options"),
    [
        (iv.ols, "y ~ 1", {"vcov": "robust"}),
        (iv.ols, "z4 ~ 0 + x2", {"cluster": "h"}),
        (iv.liml, "y ~ 0 + x2 + [d ~ z1 + z2]", {"fuller": 1, "vcov": "robust", "small": True}),
        (iv.gmm, MODEL, {"center": True, "iterate": True}),
        (iv.gmm, MODEL, {"wmatrix": "robust", "vcov": iv.Cluster("h", "g")}),
        (iv.cue, TWO_ENDOGENOUS, {"center": True, "cluster": "g"}),
        (iv.tsls, "y", {"exog": ["x1"], "endog": ["d"], "instruments": ["z3"], "compute": "sql"}),
    ],
)
def test_other_models_and_options(data, tables, estimator, model, options):
    expected = estimator(data, model, weights="w", **options)
    assert_same_fit(estimator(tables["analytic"], model, **options), expected, 1e-8)


@pytest.mark.parametrize("vcov", ["unadjusted", "robust", "cluster"])
@pytest.mark.parametrize("weighting", ["unweighted", "analytic", "frequency"])
def test_diagnostics(data, tables, weighting, vcov):
    forced = {"force_weights": weighting == "analytic"}

    def results(source, **options):
        fit = iv.tsls(source, MODEL, **COVARIANCES[vcov], **options)
        gmm = iv.gmm(source, TWO_ENDOGENOUS, **COVARIANCES[vcov], **options)
        first, weak = iv.first_stage(source, TWO_ENDOGENOUS, **options), fit.weak_robust(0.3)
        tests = [fit.endogeneity(**forced), fit.overid(**forced), gmm.endogeneity("d", **forced)]
        tests += [fit.diagnostics(), gmm.diagnostics(), first, weak, fit.first_stage().fits["d"]]
        tests += [fit.test("x1 = -x2", "d^2 = 1"), fit.nlcom("d / x1")]
        return [*(t.tidy() for t in tests), first.glance(), weak.confidence_sets, gmm.moment_cov()]

    for pair in zip(results(tables[weighting]), results(data, **WEIGHTS[weighting]), strict=True):
        assert_same_table(*pair)


@pytest.mark.parametrize("vcov", ["unadjusted", "robust", "cluster"])
@pytest.mark.parametrize("weighting", ["analytic", "frequency"])
def test_systems(data, tables, weighting, vcov):
    systems = {
        iv.sureg: ["y ~ x1 + z1", "d ~ 0 + x2 + z2"],
        iv.reg3: ["y ~ d + x1 + x2", "d ~ z1 + z2 + z3 + x1"],
    }
    for estimator, system in systems.items():
        got = estimator(tables[weighting], system, iterate=True, **COVARIANCES[vcov])
        expected = estimator(data, system, iterate=True, **COVARIANCES[vcov], **WEIGHTS[weighting])
        assert_same_fit(got, expected, 1e-8)
        assert_same_table(got.independence().tidy(), expected.independence().tidy())


def test_a_fit_is_saved_and_predicts_new_rows(data, tables, tmp_path):
    table = tables["probability"]
    fit, expected = iv.tsls(table, MODEL), iv.tsls(data, MODEL, **WEIGHTS["probability"])
    assert_same_fit(fit, expected)
    fit.save(tmp_path / "fit.json")
    for each in (fit, iv.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        for statistic in ("xb", "residuals", "stdp"):
            assert_close(each.predict(data, statistic), expected.predict(data, statistic))
    for source in (table, pickle.loads(pickle.dumps(table)), data):
        again = iv.load(tmp_path / "fit.json", source=source)
        assert_same_table(again.first_stage().tidy(), expected.first_stage().tidy())


@pytest.mark.parametrize("kind", ["lazy", "parquet", "relation", "pandas"])
def test_any_source_in_many_batches(data, streamed, tmp_path, kind):
    data.write_parquet(tmp_path / "rows.parquet")
    with duckdb.connect() as connection:
        source = {
            "lazy": data.lazy(),
            "parquet": tmp_path / "rows.parquet",
            "relation": connection.read_parquet(str(tmp_path / "rows.parquet")),
            "pandas": data.to_pandas(),
        }[kind]
        table = table_of(source, weights="w")
    assert_same_fit(iv.cue(table, MODEL), iv.cue(data, MODEL, weights="w"))
    expected = iv.tsls(data, MODEL, weights="w", cluster=["g", "h"])
    assert_same_fit(iv.tsls(table, MODEL, cluster=["g", "h"]), expected)


def test_the_rows_are_read_once(data):
    seen = []

    def count(batch):
        seen.append(batch.height)
        return batch

    table = data.lazy().map_batches(count, streamable=True).iv.moments(COLUMNS)
    assert_same_fit(iv.liml(table, MODEL), iv.liml(data, MODEL))
    assert sum(seen) == data.height


def test_a_row_that_lacks_any_column_is_dropped(data):
    def hole(name, row, value):
        return pl.when(pl.int_range(pl.len()) == row).then(value).otherwise(name).alias(name)

    holes = [("y", None), ("z1", np.nan), ("x1", np.inf), ("g", None), ("w", 0.0), ("z4", None)]
    holed = data.with_columns(hole(name, row, value) for row, (name, value) in enumerate(holes))
    with pytest.warns(iv.IvframeWarning, match="1 row where 'x1' is infinite"):
        table = table_of(holed, [*COLUMNS, "z4"], weights="w")
    fit = iv.tsls(table, MODEL, cluster="g")
    assert_same_fit(fit, iv.tsls(data[6:], MODEL, cluster="g", weights="w"), ignore=["n_dropped"])
    assert fit.glance()["n_dropped"].item() == 6
    assert fit.predict(holed, "sample").to_list() == [False] * 6 + [True] * (data.height - 6)
    assert "dropped 6 rows for a missing value" in str(fit)


def test_any_numeric_type_and_any_name(data):
    typed = data.with_columns(
        (pl.col("x1") * 3e8).cast(pl.Int32),
        pl.col("x2") > 3,
        pl.col("z1").cast(pl.Float32),
        pl.col("z2").cast(pl.Decimal(10, 3)),
        pl.col("g") / 2,
        pl.col("h").cast(pl.Categorical),
    )
    assert_fits_as_rows(table_of(typed), typed)
    odd = data.select(Y="y", y="d", **{"^.*$": "x1", "index": "g"})
    table = iv.moments(odd, ["Y", "y", "^.*$", "index"], cluster="index")
    model = "Y ~ y + `^.*$` + index"
    assert_same_fit(iv.ols(table, model, cluster="index"), iv.ols(odd, model, cluster="index"))


@pytest.mark.parametrize("weighting", ["unweighted", "analytic", "frequency"])
def test_it_describes_itself(data, tables, weighting):
    table = tables[weighting]
    expected = iv.ols(data, "y ~ d + x1", **WEIGHTS[weighting]).describe_sample().tidy()
    assert_close(table.tidy()[:3, 1:].to_numpy(), expected["mean", "std_dev"].to_numpy())
    assert table.columns == [*COLUMNS, "d2", "z4"]
    assert "robust, clustered by g (60), clustered by h (50)" in repr(table)
    assert "<table" in table._repr_html_()


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        ("y ~ C(x1)", {}, "The factor 'x1' needs the rows"),
        ("y ~ log(x2)", {}, r"The transform 'log\(x2\)' needs the rows"),
        ("y ~ x1:x2", {}, "The interaction 'x1:x2' needs the rows"),
        ("y ~ lag(x1)", {"time": "t"}, "A lag needs the rows"),
        ("y ~ x1", {"vcov": iv.HAC(2), "time": "t"}, "HAC .* needs the rows"),
        ("y ~ x1", {"vcov": iv.DriscollKraay(2), "time": "t"}, "Kraay covariance needs the rows"),
        ("y ~ x1", {"vcov": iv.Survey(psu="g")}, "A survey design needs the rows"),
        ("y ~ x1", {"time": "t"}, "time= or panel= needs the rows"),
        ("y ~ x1", {"where": "x2 > 3"}, "where= needs the rows"),
        ("y ~ x1", {"where": pl.col("x2") > 3}, "A polars expression needs the rows"),
        ("y", {"exog": [pl.col("x1") ** 2]}, "A polars expression needs the rows"),
        ("y ~ X1", {}, "no column 'X1'. Did you mean 'x1'"),
        ("y ~ region", {}, "no column 'region'. It has 'y', 'd'"),
        ("y ~ x1", {"cluster": "unit"}, r"by 'g', 'h'. Make it again with cluster=\['unit'\]"),
        ("y ~ x1", {"weights": "w"}, "made without weights"),
    ],
)
def test_models_that_need_the_rows(table, model, options, reason):
    with pytest.raises(iv.IvframeError, match=reason):
        iv.ols(table, model, **options)


def test_other_calls_that_need_the_rows(data, table):
    fit = iv.tsls(table, MODEL)
    for call in (
        fit.predict,
        lambda: fit.predict(table),
        lambda: fit.predictnl("exp(xb)"),
        lambda: fit.margins(dydx="x1"),
        fit.describe_sample,
        lambda: iv.suregub(table, ["y ~ x1", "d ~ z1"]),
        lambda: iv.moments(table, COLUMNS),
    ):
        with pytest.raises(iv.DataError, match="needs the rows, and a moment table holds only"):
            call()


def test_a_fit_takes_only_the_sums_and_weights_that_were_kept(data, tables):
    plain = iv.moments(data, COLUMNS)
    assert_same_fit(iv.cue(plain, MODEL, vcov="unadjusted"), iv.cue(data, MODEL, vcov="unadjusted"))
    with pytest.raises(iv.DataError, match="robust=True"):
        iv.gmm(plain, MODEL)
    with pytest.raises(iv.DataError, match="has no clusters"):
        iv.tsls(plain, MODEL, cluster="g")
    clustered = iv.moments(data, COLUMNS, cluster="g")
    assert_same_fit(iv.cue(clustered, MODEL, cluster="g"), iv.cue(data, MODEL, cluster="g"))

    for table, options in ((plain, {}), (clustered, {"cluster": "g"})):
        tests = (iv.tsls(source, MODEL, **options).diagnostics() for source in (table, data))
        assert_same_table(*(each.tidy() for each in tests))

    counted, options = tables["frequency"], WEIGHTS["frequency"]
    assert_same_fit(iv.tsls(source=counted, model=MODEL, **options), iv.tsls(counted, MODEL))
    for other in ({"weights": "w"}, {"weights": "count", "weight_type": "analytic"}):
        with pytest.raises(iv.IvframeError, match="made with the frequency weights 'count'"):
            iv.tsls(counted, MODEL, **other)


@pytest.mark.parametrize(
    ("columns", "options", "reason"),
    [
        ([], {}, "a list of columns' names"),
        ([pl.col("y")], {}, "a list of columns' names"),
        (["y", "y"], {}, "'y' more than once"),
        (["y", "Z1"], {}, "no column 'Z1'. Did you mean 'z1'"),
        (["y", "kind"], {}, "'kind' has type String"),
        (["y"], {"cluster": "G"}, "cluster='G' is not a column"),
        (["y"], {"cluster": ["g", "h", "t"]}, "one column, or of two"),
        (["y"], {"where": "x1 > 0"}, "moments has no option where="),
        (["y"], {"robust": "yes"}, "True or False"),
        (["y"], {"weights": "x1"}, "'x1' is negative"),
        (["y"], {"weights": "w", "weight_type": "frequency"}, "not a whole number"),
        (["y"], {"weight_type": "frequency"}, "needs weights="),
        ([f"x{i}" for i in range(61)], {"robust": True}, "at most 60 columns"),
    ],
)
def test_bad_arguments(data, columns, options, reason):
    with pytest.raises(iv.IvframeError, match=reason):
        iv.moments(data, columns, **options)


def test_too_many_clusters_to_hold(data, tune):
    tune(MOST_CLUSTER_CELLS=1_000)
    with pytest.raises(iv.DataError, match="36 sums for each of 60 or more clusters"):
        iv.moments(data, COLUMNS, cluster="g")


@pytest.mark.parametrize("cluster", ["g", "h"])
def test_the_sample_of_a_clustered_table_can_be_marked_in_its_rows(data, cluster):
    fit = iv.ols(iv.moments(data, ["y", "x1"], cluster=cluster), "y ~ x1", cluster=cluster)
    assert data.select(fit.expr("sample")).to_series().all()
    assert fit.predict(data, "sample").all()
