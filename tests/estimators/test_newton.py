"""The Newton driver, with a likelihood that the package does not have."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.optimize import root

from ivframe.engine import Subsample
from ivframe.estimators import Limits
from ivframe.estimators.likelihood.newton import Ascent, Evaluation, Likelihood, ascend

N = 400
RNG = np.random.default_rng(0)
X = np.vstack([np.ones(N), RNG.normal(size=(2, N))])
Y = RNG.poisson(np.exp(np.array([0.5, 0.8, -0.4]) @ X))
W = RNG.uniform(0.5, 1.5, N)


@dataclass
class Poisson(Likelihood):
    """A row holds the regressors and then the count. Only the first few regressors may be used."""

    total_weight: float = W.sum()

    def sums(self, theta, values, weights):
        x, y = values[: len(theta)], values[-1]
        mean = np.exp(theta @ x)
        loglik = np.asarray(weights @ (y * (theta @ x) - mean))
        return [loglik, x @ (weights * (y - mean)), (x * weights * mean) @ x.T]

    def evaluation(self, theta, sums):
        return Evaluation(float(sums[0]), sums[1], sums[2])


def rows(x=X, y=Y):
    return Subsample(np.vstack([x, y]), W, is_whole=True)


def maximised(likelihood, start=(0, 0, 0), data=None, **options):
    ascent = Ascent(likelihood, np.array(start, float), options.pop("limits", Limits()), **options)
    ascend(data or rows(), [ascent])
    return ascent


def naive(x=X, prior=0.0):
    def score(b):
        each = (w * (y - np.exp(row @ b)) * row for row, y, w in zip(x.T, Y, W, strict=True))
        return sum(each) - prior * b

    return root(score, np.full(len(x), 0.1), tol=1e-13).x


@pytest.mark.parametrize("start", [(0, 0, 0), (-20, 0, 0), (5, -3, 3)])
def test_the_maximum_from_near_and_far(start):
    ascent = maximised(Poisson(), start)
    assert ascent.is_converged
    np.testing.assert_allclose(ascent.theta, naive(), rtol=1e-8)
    assert np.diff([step.objective for step in ascent.steps]).min() > -1e-9


def test_two_likelihoods_share_their_scans():
    ascents, scans = [Ascent(Poisson(), np.zeros(k), Limits()) for k in (2, 3)], []
    ascend(rows(), ascents, watch=lambda: scans.append(1))
    for ascent in ascents:
        np.testing.assert_allclose(ascent.theta, naive(X[: len(ascent.theta)]), rtol=1e-8)
    assert len(scans) < sum(len(ascent.steps) for ascent in ascents)


def test_a_prior_shrinks_the_estimates():
    np.testing.assert_allclose(maximised(Poisson(), prior=50).theta, naive(prior=50), rtol=1e-8)


def test_no_maximum_is_not_convergence():
    separated = rows(np.vstack([X[:2], Y == 0]))
    assert not maximised(Poisson(), data=separated).is_converged
    assert not maximised(Poisson(), data=rows(X[[0, 1, 1]])).is_converged
    assert not maximised(Poisson(), limits=Limits(max_iter=2)).is_converged
    overflowing = maximised(Poisson(), (1e4, 0, 0))
    assert (overflowing.is_stuck, overflowing.steps) == (True, [])


def test_a_likelihood_can_profile_limit_its_steps_and_refuse_a_maximum():
    class Profiled(Poisson):
        def profiled(self, theta):
            return np.r_[np.log(W @ Y / (W @ np.exp(theta[1:] @ X[1:]))), theta[1:]]

    class Cautious(Poisson):
        def step_length(self, step):
            return np.abs(step).max() / 0.05

    class Unidentified(Poisson):
        def is_identified(self, maximum):
            return False

    one_step = maximised(Profiled(), limits=Limits(max_iter=1))
    assert W @ np.exp(one_step.trial @ X) == pytest.approx(W @ Y)
    cautious = maximised(Cautious())
    np.testing.assert_allclose(cautious.theta, naive(), rtol=1e-8)
    assert len(cautious.steps) > np.abs(naive()).max() / 0.05
    assert not maximised(Unidentified()).is_converged
