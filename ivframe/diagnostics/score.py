"""Wooldridge's (1995) robust score statistic, which tests of endogeneity and overid share.

With k the products of a residual and the directions under test, it is N - RSS from regressing 1
on k. Under a HAC covariance, k is first replaced by the residuals of its own VAR, with no
constant, over the periods that have all their lags.
"""

from collections.abc import Callable

import numpy as np

from ivframe.arrays import Floats
from ivframe.covariance import Family, MomentCovariance
from ivframe.diagnostics.forms import SingularError, quadratic, require_invertible
from ivframe.engine import Grouping, Product, Sample, SharedScan
from ivframe.errors import OptionError, counted
from ivframe.estimators import Test

_NAME = "The score test"
_MOST_LAGGED_SCORES = 1_000


def score_test(
    sample: Sample, family: Family, products: Product, prewhiten: int, scan: SharedScan
) -> Callable[[], Test | None]:
    """The test, once `scan` has run. It is None under clustering, where it is not defined."""
    (_, grouping), *_ = family.groupings
    count = products.left.shape[1]
    if grouping.is_by_row:
        # As in Stata, the regression of 1 is weighted as well.
        squares = scan.ask(sample.sum_of([products], Grouping(as_counts=True)), "score test")
        sums = products.left.T @ products.right[:, 0]
        return lambda: _test(sample, products, sums, squares().matrix)
    if grouping.lags is None:
        return lambda: None
    if count * prewhiten > _MOST_LAGGED_SCORES:
        raise OptionError(f"prewhiten={prewhiten} is too many lags for {counted(count, 'score')}.")
    history = Grouping(grouping.keys, history=prewhiten)
    gram = scan.ask(sample.sum_of([products], history), "score test")
    return lambda: _prewhitened(sample, products, gram().matrix)


def _prewhitened(sample: Sample, products: Product, gram: Floats) -> Test:
    """`gram` is that of a 1, the scores, and their lags."""
    count, periods = products.left.shape[1], round(gram[0, 0])
    now, past = slice(1, count + 1), slice(count + 1, None)
    if periods < len(gram):
        raise SingularError(
            f"{_NAME} cannot be computed: only {counted(periods, 'period')} have all their lags. "
            "Give a smaller prewhiten=."
        )
    require_invertible(MomentCovariance(gram[past, past]), _typical(sample, products), _NAME)
    whitened = gram[:, now] - gram[:, past] @ np.linalg.solve(gram[past, past], gram[past, now])
    return _test(sample, products, whitened[0], whitened[now])


def _test(sample: Sample, products: Product, sums: Floats, squares: Floats) -> Test:
    # As a covariance would, the squares allow for the effects that shrink the residuals.
    covariance = MomentCovariance(sample.nobs / sample.n_free * squares)
    return Test(quadratic(sums, covariance, _typical(sample, products), _NAME), len(sums))


def _typical(sample: Sample, products: Product) -> float:
    return float(np.sum(products.right**2)) / sample.nobs
