"""Wooldridge's (1995) robust score statistic, which tests of endogeneity and overid share.

With k the products of a residual and the directions under test, it is N - RSS from regressing 1
on k. Under a HAC covariance, k is first replaced by the residuals of its own VAR, with no
constant, over the periods that have all their lags.
"""

import numpy as np

from ivframe.covariance import Family, MomentCovariance
from ivframe.diagnostics.forms import SingularError, quadratic, require_invertible
from ivframe.engine import Grouping, Product, Sample
from ivframe.errors import OptionError, counted
from ivframe.estimators import Test

_NAME = "The score test"
_MOST_LAGGED_SCORES = 1_000


def score_test(sample: Sample, family: Family, products: Product, prewhiten: int) -> Test | None:
    """None under clustering, where the test is not defined."""
    (_, grouping), *_ = family.groupings
    count, typical = products.left.shape[1], float(np.sum(products.right**2)) / sample.nobs
    # As a covariance would, the squares allow for the effects that shrink the residuals.
    inflation = sample.nobs / sample.n_free
    if grouping.is_by_row:
        # As in Stata, the regression of 1 is weighted as well.
        squares = sample.outer([products], Grouping(as_counts=True), purpose="score test").matrix
        sums = products.left.T @ products.right[:, 0]
        return Test(quadratic(sums, MomentCovariance(inflation * squares), typical, _NAME), count)
    if grouping.lags is None:
        return None

    if count * prewhiten > _MOST_LAGGED_SCORES:
        raise OptionError(f"prewhiten={prewhiten} is too many lags for {counted(count, 'score')}.")
    history = Grouping(grouping.keys, history=prewhiten)
    gram = sample.outer([products], history, purpose="score test, with lags").matrix
    now, past, periods = slice(1, count + 1), slice(count + 1, None), round(gram[0, 0])
    if periods <= count * (prewhiten + 1):
        raise SingularError(
            f"{_NAME} cannot be computed: only {counted(periods, 'period')} have all their lags. "
            "Give a smaller prewhiten=."
        )
    require_invertible(MomentCovariance(gram[past, past]), typical, _NAME)
    whitened = gram[:, now] - gram[:, past] @ np.linalg.solve(gram[past, past], gram[past, now])
    squares = inflation * whitened[now]
    return Test(quadratic(whitened[0], MomentCovariance(squares), typical, _NAME), count)
