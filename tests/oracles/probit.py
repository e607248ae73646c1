"""The probit's likelihood on the rows, in the parameters that a fit reports."""

from functools import cache

import numpy as np
import polars as pl
from scipy.special import log_ndtr
from scipy.stats import multivariate_normal

MODELS = {
    "plain": ("y ~ x1 + x2", None),
    "heteroskedastic": ("y ~ x1 + x2", "x1 + s"),
    "iv": ("y ~ x1 + x2 + [d ~ z1 + z2]", None),
    "both": ("y ~ x1 + x2 + [d + d2 ~ z1 + z2 + z3]", "x1 + s"),
}
TRUTH = {
    **{"[y]Intercept": 0.2, "[y]x1": 0.5, "[y]x2": -0.4, "[y]d": 0.6, "[y]d2": -0.3},
    **{"[lnsigma]x1": 0.2, "[lnsigma]s": -0.3, "[d]z1": 0.8, "[d2]z3": 0.7},
    **{"[ancillary]rho[d]": 0.5, "[ancillary]rho[d2]": -0.3, "[ancillary]corr[d,d2]": 0.2},
    **{"[ancillary]sd[d]": 1.5, "[ancillary]sd[d2]": 0.7},
}


def probit_data(seed=0, n=600, *, rho=(0.5, -0.3), het=1.0, effects=(0.6, -0.3), shared=0.0):
    """`shared` is the part of the errors' variance, and of x1's and z1's, that a cluster shares."""
    rng = np.random.default_rng(seed)
    g = rng.integers(n // 10, size=n)

    def normal(count):
        common = rng.normal(size=(count, n // 10))[:, g]
        return np.sqrt(shared) * common + np.sqrt(1 - shared) * rng.normal(size=(count, n))

    (x1, z1), (x2, z2, z3), s = normal(2), rng.normal(size=(3, n)), rng.uniform(0, 2, n)
    correlations = [[1, *rho], [rho[0], 1, 0.2], [rho[1], 0.2, 1]]
    e, u, u2 = np.linalg.cholesky(correlations) @ normal(3)
    d, d2 = 0.3 * x1 + 0.8 * z1 + 0.6 * z2 + 1.5 * u, 1 - 0.5 * z2 + 0.7 * z3 + 0.7 * u2
    index = 0.2 + 0.5 * x1 - 0.4 * x2 + effects[0] * d + effects[1] * d2
    y = index + e * np.exp(het * (0.2 * x1 - 0.3 * s)) > 0
    numbers = {"d": d, "d2": d2, "x1": x1, "x2": x2, "z1": z1, "z2": z2, "z3": z3, "s": s}
    keys = {
        "g": g,
        "h": rng.integers(40, size=n),
        "kind": pl.Series(["a", "b", "c"]).gather(rng.choice(3, n)),
    }
    weights = {"w": rng.uniform(0.5, 3, n), "count": rng.integers(1, 4, n)}
    return pl.DataFrame({"y": y.astype(int), **numbers, **keys, **weights})


class NaiveProbit:
    def __init__(self, fit, data):
        self.data, self.theta = data, np.array(list(fit.coef.values()))
        self.column = cache(lambda name: data[name].to_numpy())
        self.names = fit.tidy().select("equation", "term").rows()
        equations = dict.fromkeys(equation for equation, _ in self.names)
        self.endogenous = [name for name in equations if name not in ("y", "lnsigma", "ancillary")]

    def index(self, theta, equation):
        total = np.zeros(self.data.height)
        for value, (own, term) in zip(theta, self.names, strict=True):
            if own == equation:
                total += value * (1.0 if term == "Intercept" else self.column(term))
        return total

    def t(self, theta):
        return self.index(theta, "y") / np.exp(self.index(theta, "lnsigma"))

    def parts(self, theta, extra=0.0):
        """Each row's conditional and marginal log-likelihood. `extra` is added to x'b / s."""
        mean, variance, marginal = self.t(theta) + extra, 1.0, np.zeros(self.data.height)
        if p := len(self.endogenous):
            u = np.column_stack([self.column(d) - self.index(theta, d) for d in self.endogenous])
            rho, sd, among = np.split(theta[-p * (p + 3) // 2 :], [p, 2 * p])
            correlations = np.eye(p)
            correlations[np.triu_indices(p, 1)] = correlations[np.tril_indices(p, -1)] = among
            sigma = correlations * np.outer(sd, sd)
            slopes = np.linalg.solve(sigma, rho * sd)
            mean, variance = mean + u @ slopes, 1 - slopes @ (rho * sd)
            marginal = multivariate_normal(cov=sigma).logpdf(u)
        return log_ndtr((2 * self.column("y") - 1) * mean / np.sqrt(variance)), marginal

    def loglik(self, theta):
        return sum(self.parts(theta))

    def scores(self):
        return derivatives(self.loglik, self.theta)

    def hessian(self, weights=1.0):
        def gradient(theta):
            return derivatives(lambda at: np.sum(weights * self.loglik(at)), theta)

        return derivatives(gradient, self.theta)


def derivatives(function, point, step=1e-4):
    """By central differences, with the parameter last."""
    moves = step * np.eye(len(point))
    return np.stack([(function(point + m) - function(point - m)) / (2 * step) for m in moves], -1)
