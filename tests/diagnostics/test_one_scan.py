"""`diagnostics()` reads the source once, and `explain()` says so."""

import pytest
from support.helpers import COVARIANCES, MODEL, assert_close

import ivframe as iv

TWO_ENDOGENOUS = "y ~ x1 + [d + d2 ~ z1 + z2 + z3 + z4]"


def later_scans(fit):
    scans = fit.explain().tidy()
    later = scans.filter(scans["purpose"].str.starts_with("after the fit: "))
    # Those that open the source again for its first rows and its times sum nothing.
    return later.filter(later["purpose"].str.contains("reduced forms|test|statistic|covariance"))


@pytest.mark.parametrize("estimator", [iv.tsls, iv.liml, iv.gmm])
@pytest.mark.parametrize(
    "covariance", ["robust", "cluster", "two-way", "bartlett", "driscoll-kraay"]
)
def test_all_the_tests_share_a_scan(data, estimator, covariance, compute, streamed):
    def fit():
        return estimator(data, TWO_ENDOGENOUS, compute=compute, **COVARIANCES[covariance])

    together, apart = fit(), fit()
    table = together.diagnostics().tidy()
    assert later_scans(together).height == 1
    for group in set(table["group"]) - {"first_stage"}:
        alone = getattr(apart, group)().tidy()
        assert_close(table.filter(group=group)["statistic"], alone["statistic"])
    assert_close(*(each.first_stage().tidy()["f"] for each in (together, apart)))


def test_a_weight_matrix_of_another_kind_shares_the_streamed_scan(data):
    fit = iv.gmm(data, MODEL, vcov=iv.Cluster("h"), wmatrix=iv.HAC(2), time="t", panel="unit")
    with pytest.warns(iv.IvframeWarning, match="weight matrix is right"):
        fit.diagnostics()
    assert later_scans(fit).height == 1


def test_unadjusted_tests_need_no_scan(data):
    fit = iv.tsls(data, MODEL)
    before = fit.explain().tidy()
    fit.diagnostics()
    assert fit.explain().tidy().equals(before)


def test_explain_lists_later_scans_but_a_file_does_not_keep_them(data, tmp_path):
    fit = iv.tsls(data, MODEL, vcov="robust")
    own = fit.explain().tidy()["purpose"].to_list()
    fit.predict()
    fit.describe_sample()
    later = ["after the fit: predictions", "after the fit: averages"]
    assert fit.explain().tidy()["purpose"].to_list() == own + later
    fit.save(path := tmp_path / "fit.json")
    assert iv.load(path).explain().tidy()["purpose"].to_list() == own
