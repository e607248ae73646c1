"""Every estimator, covariance, weight type, source and kernel against the row-level formulas.

By default a covering subset runs. With IVFRAME_FULL_MATRIX=1 in the environment, every cell does.
"""

import os
import re
import warnings
import zlib
from functools import cache, partial
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest
from oracles.linear import Naive, Rows
from oracles.probit import NaiveProbit
from oracles.systems import NaiveSystem
from support.helpers import (
    IN_TIME,
    WEIGHTS,
    assert_close,
    assert_is_cue,
    assert_matches,
    assert_same_covariance,
    matrix,
    panel_data,
)
from support.matrix_cells import (
    COVARIANCES,
    EVERY_CELL,
    LINEAR,
    REFUSALS,
    SYSTEMS,
    covering_subset,
    pairs,
    refusals,
)

import ivframe as iv

pytestmark = pytest.mark.filterwarnings("ignore:The pairwise method")

SUBSET = covering_subset()
CELLS = EVERY_CELL if os.environ.get("IVFRAME_FULL_MATRIX") else SUBSET

SEPARATE = {"y1": ["x1", "x2"], "y2": ["x1", "z1"], "y3": ["z2"]}
SIMULTANEOUS = {"y1": ["x1", "x2", "d"], "d": ["x1", "z1", "z2", "z3"]}
INSTRUMENTED = "y1 ~ x1 + x2 + [d ~ z1 + z2 + z3]"


def formulas(equations):
    return [f"{y} ~ {' + '.join(x)}" for y, x in equations.items()]


# Each estimator, with its model.
FITS = {
    "ols": partial(iv.ols, model="y1 ~ x1 + x2 + d"),
    **{name: partial(getattr(iv, name), model=INSTRUMENTED) for name in LINEAR[1:]},
    "sureg": partial(iv.sureg, model=formulas(SEPARATE)),
    "suregub-pairwise": partial(iv.suregub, model=formulas(SEPARATE)),
    "suregub-gls": partial(iv.suregub, model=formulas(SEPARATE), method="gls"),
    "reg3": partial(iv.reg3, model=formulas(SIMULTANEOUS)),
    "probit": partial(iv.probit, model="y ~ x1 + [d ~ z1 + z2]", het="z4"),
}


def make_data():
    """With missing values and zero weights, and six decimals, which every format holds exactly."""
    data, rng = panel_data(units=6, periods=25).drop("d2", "region"), np.random.default_rng(1)
    first, second, third = rng.normal(size=(3, data.height))

    def holed(column, share, value=None):
        return pl.when(pl.Series(rng.random(data.height) > share)).then(column).otherwise(value)

    y, d, x1 = pl.col("y"), pl.col("d"), pl.col("x1")
    return data.with_columns(
        y=(x1 + 0.5 * d + 1.5 * pl.Series(first) > 0.5).cast(pl.Int64),
        y1=y,
        y2=holed(1 + pl.col("z1") + x1 + 0.3 * y + pl.Series(second), 0.2),
        y3=holed(2 + pl.col("z2") + pl.Series(third + 0.5 * second), 0.1),
        x1=holed(x1, 0.03),
        w=holed(pl.col("w"), 0.02, 0),
        count=holed(pl.col("count"), 0.02, 0),
        psu=pl.col("g") % 9,
        size=pl.col("kind").rank("dense").cast(pl.Int64) * 20,
    ).with_columns(pl.selectors.float().round(6))


DATA = make_data()


def columns_of(estimator):
    return ["y1", "x1", "x2", "z1", "z2", *(["y2", "y3"] if "sur" in estimator else ["d", "z3"])]


def rows_of(estimator, weights):
    """The sample, picked out by hand."""
    rows = DATA.filter(pl.col(WEIGHTS[weights].get("weights", "size")) > 0)
    if estimator.startswith("suregub"):
        return rows.filter(pl.any_horizontal(pl.col("x1", "y3").is_not_null()))
    return rows.drop_nulls(columns_of(estimator))


@pytest.fixture(scope="module")
def source_of(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    files = {
        "parquet": ("data.parquet", DATA.write_parquet),
        "csv": ("data.csv", DATA.write_csv),
        "ipc": ("data.arrow", DATA.write_ipc),
        "stata": ("data.dta", partial(DATA.to_pandas().to_stata, write_index=False)),
        "excel": ("data.xlsx", DATA.write_excel),
    }
    for name, write in files.values():
        write(folder / name)

    @cache
    def moments(columns, weights):
        return iv.moments(DATA, columns, robust=True, cluster=["g", "h"], **WEIGHTS[weights])

    with duckdb.connect() as connection:
        connection.from_arrow(DATA.to_arrow()).create("data")
        sources = {
            "eager": DATA,
            "lazy": DATA.lazy(),
            "pandas": DATA.to_pandas(),
            "arrow": DATA.to_arrow(),
            "relation": connection.table("data"),
            **{kind: folder / name for kind, (name, _) in files.items()},
        }
        yield (
            lambda cell: (
                moments(tuple(columns_of(cell.estimator)), cell.weights)
                if cell.source == "moments"
                else sources[cell.source]
            )
        )


@cache
def naive_linear(is_ols, weights):
    shape = {"exog": ["x1", "x2", "d"], "endog": [], "instruments": []} if is_ols else {}
    return Naive(rows_of("tsls", weights), "y1", **shape, **WEIGHTS[weights], **IN_TIME)


def assert_is_linear(fit, cell, small):
    naive = naive_linear(cell.estimator == "ols", cell.weights)
    if cell.estimator == "cue":
        assert_is_cue(fit, naive, cell.vcov, small)
    elif cell.estimator == "gmm":
        assert_matches(fit, naive.fit_gmm(cell.vcov, small))
    elif cell.estimator == "liml":
        assert_matches(fit, naive.fit_k_class(cell.vcov, small, naive.liml_kappa()))
        assert_close(fit.glance()["kappa"].item(), naive.liml_kappa())
    else:
        assert_matches(fit, naive.fit_k_class(cell.vcov, small))


@cache
def naive_system(estimator, vcov, weights):
    rows = Rows(rows_of(estimator, weights), **WEIGHTS[weights], **IN_TIME)
    naive = NaiveSystem(
        rows.data,
        SIMULTANEOUS if estimator == "reg3" else SEPARATE,
        instruments=["x1", "x2", "z1", "z2", "z3"] if estimator == "reg3" else None,
        weights=WEIGHTS[weights].get("weights"),
        repeats=rows.repeats,
    )
    method = "pairwise" if estimator.endswith("pairwise") else "gls"
    found = naive.fit(method, vcov=None if vcov == "unadjusted" else rows.linkage(vcov))
    return *found, (naive.counts @ naive.seen).astype(int), rows.clusters(vcov)[0]


def assert_is_system(fit, cell):
    b, covariance, sigma, counts, clusters = naive_system(cell.estimator, cell.vcov, cell.weights)
    assert_close(list(fit.coef.values()), b)
    assert_same_covariance(matrix(fit.vcov()), covariance)
    assert_same_covariance(matrix(fit.sigma()), sigma)
    assert fit.glance().select("nobs", "n_clusters").rows() == [(n, clusters) for n in counts]


@cache
def naive_probit(weights):
    """The naive likelihood's own maximum, by Newton steps from the library's."""
    rows = Rows(rows_of("probit", weights), **WEIGHTS[weights])
    naive = NaiveProbit(FITS["probit"](DATA, **WEIGHTS[weights]), rows.data)
    bread = np.linalg.inv(-naive.hessian(rows.w))
    for _ in range(2):
        naive.theta = naive.theta + bread @ (rows.w @ naive.scores())
    return rows, naive.theta, bread, naive.scores()


def assert_is_probit(fit, cell):
    """Numerical derivatives give the naive side five digits."""
    rows, theta, bread, scores = naive_probit(cell.weights)
    weighted = scores * rows.w[:, None]
    if cell.vcov in ("opg", "hessian"):
        covariance = bread if cell.vcov == "hessian" else np.linalg.inv(scores.T @ weighted)
    else:
        covariance = bread @ weighted.T @ rows.linkage(cell.vcov) @ weighted @ bread
    assert np.abs((list(fit.coef.values()) - theta) / np.diag(bread) ** 0.5).max() < 1e-5
    assert_same_covariance(matrix(fit.vcov()), covariance, 1e-5)
    assert fit.glance().select("nobs", "n_clusters").row(0) == (rows.n, rows.clusters(cell.vcov)[0])


@pytest.mark.parametrize("cell", CELLS, ids="/".join)
def test_a_cell_agrees_or_is_refused_as_documented(cell, source_of, request):
    options = {**COVARIANCES[cell.covariance], **WEIGHTS[cell.weights], "compute": cell.kernel}
    fitting = partial(FITS[cell.estimator], source_of(cell), **options)
    if reasons := refusals(cell):
        with pytest.raises(iv.IvframeError) as caught:
            fitting()
        error = caught.value
        assert any(isinstance(error, r.error) and re.search(r.message, str(error)) for r in reasons)
        return

    # Two more choices vary from cell to cell: the path of large data, and `small`.
    is_large, small = divmod(zlib.crc32("/".join(cell).encode()) % 4, 2)
    if is_large:
        request.getfixturevalue("not_held")
    if cell.weights == "probability" and cell.covariance == "unadjusted":
        warnings.filterwarnings("ignore", "Unadjusted standard errors are not valid")
    if cell.estimator in LINEAR:
        small = None if cell.covariance == "survey" else bool(small)
        assert_is_linear(fitting(small=small), cell, bool(small))
    elif cell.estimator in SYSTEMS:
        assert_is_system(fitting(), cell)
    elif cell.weights == "probability" and cell.vcov in ("opg", "hessian"):
        with pytest.warns(iv.IvframeWarning, match="not valid under probability weights"):
            assert_is_probit(fitting(), cell)
    else:
        assert_is_probit(fitting(), cell)


def test_the_subset_fits_every_pair_and_triple_that_can_be_fitted():
    fitted, chosen = ([c for c in cells if not refusals(c)] for cells in (EVERY_CELL, SUBSET))
    assert set().union(*map(pairs, chosen)) == set().union(*map(pairs, fitted))
    assert {cell[:3] for cell in chosen} == {cell[:3] for cell in fitted}
    assert {cell[:3] for cell in SUBSET} == {cell[:3] for cell in EVERY_CELL}


def test_the_manual_lists_exactly_these_refusals():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text()
    table = page.split("## Combinations")[1].split("|---|---|---|")[1].strip().split("\n\n")[0]
    listed = [tuple(line.strip("| ").split(" | ")[:2]) for line in table.splitlines()]
    assert listed == [(refusal.first, refusal.second) for refusal in REFUSALS]
