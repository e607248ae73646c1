"""What a fit shows."""

import pickle
from html.parser import HTMLParser

import duckdb
import numpy as np
import polars as pl
import pytest
from scipy import stats
from support.helpers import ESTIMATORS, IN_TIME, MODEL, assert_close, assert_same_fit, matrix

import ivframe as iv

GLANCE = (
    "nobs n_dropped n_clusters n_params n_instruments df_resid r2 adj_r2 rss rmse wald wald_df "
    "wald_p_value kappa j j_df j_p_value converged iterations "
    "within_r2 n_levels n_absorbed n_singletons"
)


def texts_and_tags(html):
    texts, tags, parser = [], set(), HTMLParser()
    parser.handle_data, parser.handle_starttag = texts.append, lambda tag, _: tags.add(tag)
    parser.feed(html)
    return texts, tags


@pytest.mark.parametrize("small", [False, True])
def test_tests_and_intervals(data, small):
    fit = iv.tsls(data, MODEL, cluster="g", small=small)
    tidy, glance = fit.tidy(level=0.9), fit.glance().row(0, named=True)
    law = stats.t(59) if small else stats.norm
    b, se = np.array(list(fit.coef.values())), np.array(list(fit.se.values()))
    columns = [
        b,
        se,
        b / se,
        2 * law.sf(abs(b / se)),
        b + law.ppf(0.05) * se,
        b + law.ppf(0.95) * se,
    ]
    assert " ".join(tidy.columns) == "term estimate std_error statistic p_value conf_low conf_high"
    assert_close(matrix(tidy), np.column_stack(columns))
    assert_close(
        glance["wald_p_value"], (stats.f(3, 59) if small else stats.chi2(3)).sf(glance["wald"])
    )
    assert_close(glance["j_p_value"], stats.chi2(2).sf(glance["j"]))
    assert_close(matrix(fit.vcov(correlation=True)), matrix(fit.vcov()) / np.outer(se, se))


def test_glances_stack_and_say_what_does_not_apply(data):
    stacked = pl.concat(fit(data, MODEL).glance() for fit in ESTIMATORS.values())
    assert " ".join(stacked.columns) == GLANCE
    applies = stacked.select(pl.col("kappa", "j", "converged", "n_clusters").is_not_null())
    assert applies.cast(pl.Int8).rows() == [
        (0, 0, 0, 0),
        (0, 1, 0, 0),
        (1, 1, 0, 0),
        (0, 1, 0, 0),
        (0, 1, 1, 0),
    ]


def test_only_ols_is_small_by_default(data):
    assert "P>|t|" in str(iv.ols(data, "y ~ x1"))
    assert "P>|z|" in str(iv.tsls(data, MODEL))


@pytest.mark.parametrize("name", ["tsls", "liml", "gmm", "cue"])
def test_the_namespace_is_the_function(data, name):
    expected = getattr(iv, name)(data, MODEL, cluster="g")
    for frame in (data, data.lazy()):
        assert_same_fit(getattr(frame.iv, name)(MODEL, cluster="g"), expected)
    assert_same_fit(data.iv.ols(model="y ~ x1"), data.pipe(iv.ols, "y ~ x1"))


def test_text_and_html_show_the_same_numbers():
    model = "lw ~ s + expr + tenure + rns + smsa + [iq ~ med + kww + age + mrt]"
    fit = iv.datasets.load("griliches").iv.cue(model)
    assert str(fit) == repr(fit) == repr(fit.summary())
    for shown in (str(fit), " ".join(texts_and_tags(fit._repr_html_())[0])):
        words = " ".join(shown.split())
        assert "iq -0.0770701 0.0147827 -5.21 0.000 -0.1060436 -0.0480966" in words
        assert "Hansen's J chi2(3) = 26.421" in words
    assert max(map(len, str(fit).splitlines())) <= 80
    assert "[90% conf." in fit.summary(level=0.9)
    assert fit.summary().tidy().equals(fit.tidy())


def test_names_stay_text(data):
    hostile = "<script>x</script>\x1b[2J"
    frame = data.with_columns(data["x1"].alias(hostile), term="x2", h=pl.format("<b>{}", "kind"))
    fit = iv.ols(frame, "y", exog=[hostile, "term", "h"], compute="sql")
    for shown in (fit, fit.explain()):
        assert not texts_and_tags(shown._repr_html_())[1] & {"script", "b"}
        assert "\x1b" not in str(shown)
    assert "h[<b>b]" in texts_and_tags(fit._repr_html_())[0]
    assert fit.vcov().columns[:4] == ["term", "Intercept", hostile, "`term`"]


@pytest.mark.parametrize("level", [95, 0.0, 1.0, "0.9", float("nan")])
def test_a_bad_level(data, level):
    with pytest.raises(iv.IvframeError, match="between 0 and 1"):
        iv.tsls(data, MODEL).tidy(level)


def test_a_call_of_another_kind_of_fit_names_the_way_out(data):
    cases = [
        (iv.tsls(data, MODEL), "independence", "only sureg"),
        (iv.sureg(data, ["y x1", "d z1"]), "first_stage", "only tsls"),
        (iv.probit(data, "I(y > 0) ~ x1"), "structural_break", "only ols and tsls"),
        (iv.ols(data, "y ~ x1", by="kind"), "coef", r"fits\[key\].coef"),
    ]
    for fit, name, message in cases:
        with pytest.raises(iv.IvframeError, match=message):
            getattr(fit, name)
        assert not hasattr(fit, name)
        with pytest.raises(AttributeError, match="no attribute 'misspelt'"):
            fit.misspelt()


def test_a_group_is_found_by_the_key_that_polars_gives(data):
    fits = iv.ols(data, "y ~ x1", by="kind")
    for key, rows in data.group_by("kind"):
        assert key in fits
        assert_same_fit(fits[key], iv.ols(rows, "y ~ x1"))
    assert ("none",) not in fits


def test_a_files_whole_numbers_print_as_whole(data, tmp_path):
    data.write_csv(path := tmp_path / "data.csv")
    fit, fits = iv.ols(path, "y ~ x1", **IN_TIME), iv.ols(path, "y ~ x1", by="region")
    assert "region = 4\n" in str(fits)
    assert "| 4 |" in iv.compare(fits).to_markdown()
    assert "region = 4 " in str(fit.margins(over="region"))
    assert " 2008 " in str(iv.forecast(fit, path, 2008))
    found = fit.structural_break()
    assert f"Estimated break  {found.break_at:.0f}" in str(found).splitlines()


@pytest.mark.parametrize(
    ("estimator", "model", "options", "title", "errors"),
    [
        (iv.gmm, MODEL, {"cluster": "g"}, "Two-step GMM", "clustered by g"),
        (iv.sureg, ["y x1", "d z1"], {}, "Seemingly unrelated regression", "unadjusted"),
        (iv.ols, "y x1", {"vcov": iv.HAC(2), **IN_TIME}, "Ordinary least squares", "HAC, 2 lags"),
        (iv.probit, "I(y > 0) ~ x1", {}, "Probit", "outer product of gradients"),
        (iv.probit, "I(x2 > 0) ~ x1", {"het": "z1"}, "Heteroskedastic probit", "outer product"),
    ],
)
def test_groups_say_what_was_fitted(data, estimator, model, options, title, errors):
    shown = " ".join(str(estimator(data.with_columns(one=1), model, by="one", **options)).split())
    assert f"Estimator {title} Dependent variable" in shown
    assert f"Standard errors {errors}" in shown


def test_a_switch_takes_no_other_value(data):
    with pytest.raises(iv.IvframeError, match="True or False"):
        iv.tsls(data, MODEL).vcov("robust")


def test_a_fit_holds_no_rows_and_cannot_be_changed(data):
    fit = iv.tsls(pl.concat([data] * 100), MODEL, vcov="robust")
    shown = str(fit)
    fit.coef.clear()
    fit.omitted.append("x")
    stored = pickle.dumps(fit)
    assert len(stored) < len(pickle.dumps(iv.tsls(data, MODEL, vcov="robust"))) + 100
    assert str(pickle.loads(stored)) == shown


def test_explain_shows_real_aggregations(data, streamed):
    explained = iv.tsls(data, MODEL, cluster="g", compute="sql").explain()
    scans = explained.tidy()
    assert scans.select("kernel", "rows").rows() == [("sql", data.height)] * 2
    assert "sum(s0 * s1)" in scans["sql"][0]
    assert "GROUP BY k0" in scans["sql"][1]
    assert "GROUP BY k0" in explained
    assert scans["seconds"].min() > 0
    streaming = iv.tsls(data, MODEL, vcov="robust", compute="arrow").explain().tidy()
    assert streaming.select("kernel", "sql").rows() == [("arrow", None)] * 2


@pytest.mark.parametrize("progress", [None, False, True])
def test_the_bar_goes_to_stderr_when_asked_for(data, capsys, progress):
    iv.tsls(data, MODEL, progress=progress)
    output, errors = capsys.readouterr()
    assert not output
    assert ("scan 1: cross products" in errors) == bool(progress)


@pytest.mark.parametrize(
    ("place", "estimator", "options", "kernels"),
    [
        ("frame", "tsls", {"vcov": "robust"}, ["arrow", "arrow"]),
        ("frame", "tsls", {"cluster": "g"}, ["arrow", "arrow"]),
        ("frame", "tsls", {"cluster": "h"}, ["arrow", "sql"]),
        ("database", "tsls", {"vcov": "robust"}, ["sql", "sql"]),
        ("database", "cue", {}, ["sql", "arrow"]),
    ],
)
def test_the_automatic_choice_of_kernel(data, streamed, place, estimator, options, kernels):
    source = data if place == "frame" else duckdb.connect().from_arrow(data.to_arrow())
    scans = ESTIMATORS[estimator](source, MODEL, **options).explain().tidy()
    assert scans.filter(rows=data.height)["kernel"].to_list() == kernels
