"""The SQL macros refuse bad input with a message that names the cause, and keep names as names."""

import duckdb
import polars as pl
import pytest
from support.macros import (
    ONE,
    ROW,
    assert_same_table,
    call,
    connection,
    fetch,
    in_python,
    in_sql,
    store,
)

import ivframe as iv


def assert_refused(message, macro, source="frame", **options):
    # A count needs none of the results, and the checks must not be optimised away with them.
    with pytest.raises(duckdb.InvalidInputException, match=message):
        fetch(f"SELECT count(*) FROM {call(macro, source, **options)}")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vcov": "hc1"}, "'hc1' is not 'unadjusted' or 'robust'"),
        ({"vcov": "robust", "cluster": "g"}, "not both"),
        ({"cluster": ["g", "G"]}, "two different ones"),
        ({"cluster": ["g", "h", "unit"]}, "two different ones"),
        ({"weights": "w", "weight_type": "aweight"}, "'aweight' is not 'analytic'"),
        ({"weight_type": "frequency"}, "needs weights :="),
        ({"exog": ["x1", None]}, "cannot be NULL"),
        ({"exog": [""]}, "cannot be empty"),
        ({"exog": ["Y"]}, "'y' is the dependent variable"),
        ({"exog": ["Intercept"]}, "both called 'Intercept'"),
        ({"instruments": ["z1", "d"]}, "'d' is endogenous"),
        ({"endog": []}, "instruments but no endogenous regressor"),
        ({"exog": [], "endog": [], "instruments": [], "intercept": False}, "no regressor"),
        ({"level": 95}, "give 0.95"),
        ({"exog": ["regoin"]}, "'frame' has no column 'regoin'. The nearest is 'region'"),
        ({"cluster": "key1"}, "no column 'key1'"),
        ({"exog": ["kind"]}, "'kind' has type VARCHAR"),
        ({"instruments": []}, "not identified.*too few instruments: 0 for 'd'"),
        ({"instruments": ["x1"]}, "too few instruments"),
        ({"weights": "x1"}, "'x1' is negative in"),
        ({"weights": "w", "weight_type": "frequency"}, "'w' is not a whole number"),
    ],
)
def test_bad_arguments(data, options, message):
    store(data)
    assert_refused(message, "tsls", **ONE | options)


def orthogonal(frame):
    signs = {"d": ROW % 2, "z1": ROW // 2 % 2}
    return frame.head(40).with_columns(**signs)


def changed(**columns):
    return lambda frame: frame.with_columns(**columns)


@pytest.mark.parametrize(
    ("change", "macro", "options", "message"),
    [
        (lambda frame: frame.clear(), "tsls", {}, "No rows are left: 'frame' is empty"),
        (changed(z1=float("nan")), "tsls", {}, "No rows are left"),
        (lambda frame: frame.head(6), "tsls", {}, "too few rows: 6 for 6"),
        (changed(x1=pl.col("t").cast(pl.String)), "tsls", {}, "'x1' has type VARCHAR"),
        (changed(x1=pl.col("t").cast(pl.Date)), "tsls", {}, "'x1' has type DATE"),
        (changed(x1=pl.col("x1") * 1e200), "tsls", {}, "'x1' are too large or too small"),
        (changed(x1=(ROW < 9) * 1e-200), "tsls", {}, "'x1' are too large or too small"),
        (changed(g=1), "tsls", {"cluster": "g"}, "'g' has one cluster"),
        (changed(z1=pl.col("x1") + 1), "tsls", {"instruments": "z1"}, "omitting 'z1' as collinear"),
        (orthogonal, "tsls", {"exog": [], "instruments": "z1"}, "exactly uncorrelated with 'd'"),
        (changed(), "gmm", {"cluster": "kind"}, "only 3 clusters for 3 excluded instruments"),
        (changed(), "overid", {"instruments": "z1"}, "exactly identified"),
        (changed(), "overid", {"weights": "w"}, "force_weights := true"),
        (changed(y=pl.col("d") * 2), "overid", {}, "the fit is perfect"),
        (changed(d=pl.col("z1") * 2), "endogeneity", {}, "explain 'd' perfectly"),
        (changed(), "first_stage", {"endog": [], "instruments": []}, "needs an endogenous"),
    ],
)
def test_bad_data(data, change, macro, options, message):
    store(change(data))
    assert_refused(message, macro, **ONE | options)


def test_a_singular_weight_matrix_is_refused():
    # The last row is fitted exactly, and the second instrument is zero in all the others.
    frame = pl.DataFrame({"y": [1, 3, 2, 5, 0], "d": [1, 2, 4, 3, 0], "z1": [2, 1, 4, 3, 0]})
    frame = frame.with_columns(z2=ROW == 4)
    options = {"endog": "d", "instruments": ["z1", "z2"], "intercept": False}
    with pytest.raises(iv.DataError, match="no weight matrix"):
        in_python(frame, "gmm", **options)
    store(frame)
    assert_refused("no weight matrix.*not positive definite", "gmm", **options)


def test_a_negative_two_way_variance_is_refused():
    board = pl.DataFrame({"g": range(16)}).select(g=ROW // 4, h=ROW % 4, y=(ROW // 4 + ROW) % 2)
    store(board)
    assert_refused("negative variance for 'Intercept'", "ols", cluster=["g", "h"])


def test_a_source_that_changes_between_scans_is_refused(data):
    store(data)
    connection().execute("CREATE VIEW restless AS SELECT *, random() AS u FROM frame")
    assert_refused("different rows", "ols", "restless", exog="u", vcov="robust")


def test_a_name_that_differs_only_in_case_is_not_guessed(data, tmp_path):
    data.select("y", x="x1", X="x2").write_parquet(path := tmp_path / "cases.parquet")
    assert_refused("'X' could mean 'x' or 'X_1'", "ols", str(path), exog="X")


def test_names_stay_names(data):
    names = {
        "y": "it's",
        "x1": 'a"; DROP TABLE frame; --',
        "x2": "{} {0} $1 ? \\",
        "d": "größe.x",
        "z1": "select",
        "z2": "x2",
        "z3": "w",
        "w": "model",
        "g": "a b",
    }
    options = {role: [names[name] for name in given] for role, given in ONE.items()}
    hostile = data.select(**{new: old for old, new in names.items()})
    got = in_sql(hostile, "tsls", dependent="it's", **options, weights="model", cluster="a b")
    expected = in_python(data, "tsls", **ONE, weights="w", cluster="g")
    assert_same_table(got, expected.with_columns(pl.col("term").replace(names)))


def test_the_source_is_a_name_and_never_sql(data):
    store(data)
    with pytest.raises(duckdb.CatalogException, match="does not exist"):
        fetch("FROM " + call("ols", "frame') UNION ALL FROM query_table('frame"))
