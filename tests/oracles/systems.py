"""Systems as one stacked regression with its whole weight matrix. It shares no library code."""

import numpy as np
import polars as pl
from numpy.linalg import inv, solve
from scipy.linalg import block_diag

EQUATIONS = {"y1": ["x1", "c"], "y2": ["x2", "c"], "y3": ["x3"]}
SYSTEM = ["y1 ~ x1 + c", "y2 ~ x2 + c", "y3 ~ x3"]
SIMULTANEOUS = {"q1": ["x1", "q2"], "q2": ["x2", "x3", "q1"]}
SIMULTANEOUS_SYSTEM = ["q1 ~ x1 + q2", "q2 ~ x2 + x3 + q1"]


def system_data(seed=0, n=120, holes=0.0):
    rng = np.random.default_rng(seed)
    x1, x2, x3, c, z = rng.normal(size=(5, n)) + np.array([[2], [-1], [0], [5], [0]])
    e1, e2, e3 = 0.7 * rng.normal(size=n) + rng.normal(size=(3, n)) * (0.6 + 0.2 * x3**2)
    q1, q2 = solve([[1, -0.4], [0.5, 1]], [1 + x1 + e1, 2 + x2 - x3 + e2])
    columns = {
        **{"y1": 1 + x1 + 0.5 * c + e1, "y2": 3 * (2 - x2 + 0.5 * c + e2), "y3": x3 + e3},
        **{"x1": x1, "x2": x2, "x3": x3, "c": c, "z": z, "q1": q1, "q2": q2},
    }
    for name, share in {"y1": holes, "x2": holes, "y3": holes / 2, "c": holes / 5}.items():
        columns[name] = np.where(rng.random(n) < share, np.nan, columns[name])
    return pl.DataFrame(columns).with_columns(
        pl.col("y1", "c").fill_nan(None),
        w=rng.uniform(0.5, 3, n),
        count=rng.integers(1, 4, n),
        g=rng.integers(40, size=n),
        h=pl.Series([f"h{k}" for k in rng.integers(30, size=n)]),
        kind=pl.Series(rng.choice(["a", "b", "c"], n)),
        t=rng.permutation(n),
    )


class NaiveSystem:
    """`R` and `q` impose R b = q. With `instruments` it is 3SLS.

    With `repeats` a weight counts rows, and is not scaled.
    """

    def __init__(
        self, data, equations, *, instruments=None, weights=None, repeats=False, R=None, q=None
    ):
        def design(names):
            return np.column_stack([np.ones(data.height), data.select(names).to_numpy()])

        xs, ys = [design(x) for x in equations.values()], data.select(list(equations)).to_numpy()
        seen = np.column_stack([np.isfinite(x).all(axis=1) for x in xs]) & np.isfinite(ys)
        self.data, self.seen, self.R, self.q = data, seen, R, q
        self.sizes = np.array([x.shape[1] for x in xs])
        w = data[weights].to_numpy() if weights else np.ones(data.height)
        self.root = np.sqrt(w if repeats else w / w[seen.any(axis=1)].mean())
        self.counts = (w if repeats else np.ones(data.height)) * seen.any(axis=1)
        xs = [x * self.root[:, None] for x in xs]
        self.equation, self.row = np.nonzero(seen.T)
        self.X = block_diag(*(x[seen[:, i]] for i, x in enumerate(xs)))
        self.y = (ys * self.root[:, None])[self.row, self.equation]
        self.fitted = self.X
        if instruments:
            self.Z = Z = design(instruments) * self.root[:, None]
            self.fitted = block_diag(*(Z @ solve(Z.T @ Z, Z.T @ x) for x in xs))

    def count(self, rows):
        """These rows' share of all the observations, whose number is rounded down."""
        return int(self.counts.sum()) * self.counts[rows].sum() / self.counts.sum()

    def stacked(self, matrix):
        return matrix[np.ix_(self.equation, self.equation)] * (self.row[:, None] == self.row)

    def solve(self, W):
        """The coefficients and the bread, by Lagrange multipliers."""
        A, target = self.fitted.T @ W @ self.fitted, self.fitted.T @ W @ self.y
        if self.R is None:
            return solve(A, target), inv(A)
        bordered = inv(np.block([[A, self.R.T], [self.R, np.zeros((len(self.R),) * 2)]]))
        return (bordered @ np.r_[target, self.q])[: len(A)], bordered[: len(A), : len(A)]

    def residuals(self, b):
        residuals = np.full(self.seen.shape, np.nan)
        residuals[self.row, self.equation] = self.y - self.X @ b
        return residuals

    def pair(self, e, i, j):
        """The covariance matrix of two residuals on their shared rows."""

        def mean(k, rows):
            return self.root[rows] @ e[rows, k] / (self.root[rows] @ self.root[rows])

        rows = self.seen[:, i] & self.seen[:, j]
        root = self.root[rows]
        centred = np.array([e[rows, k] - root * mean(k, rows) for k in (i, j)])
        own = np.array([mean(k, self.seen[:, k]) for k in (i, j)])
        return (centred @ centred.T + root @ root * np.outer(own, own)) / self.count(rows)

    def sigma(self, b, method="gls"):
        e, m = self.residuals(b), self.seen.shape[1]
        sigma = np.array([[self.pair(e, i, j)[0, 1] for j in range(m)] for i in range(m)])
        for i in range(m - 1 if method == "pairwise" else 0):
            for j in range(1, m):
                sigma[i, i], sigma[j, j] = np.diag(self.pair(e, i, j))
        return sigma

    def fit(self, method="gls", *, dfk=False, iterations=1, vcov=None):
        """`vcov` is a matrix over the data's rows: the weight of each pair's scores."""
        b, n = self.solve(np.eye(len(self.y)))[0], self.count(slice(None))
        for _ in range(iterations):
            sigma = self.sigma(b, method)
            if dfk:
                sigma *= n / np.sqrt(np.outer(n - self.sizes, n - self.sizes))
            sigma = np.diag(np.diag(sigma)) if method == "2sls" else sigma
            W = self.stacked(inv(sigma)) if method == "pairwise" else inv(self.stacked(sigma))
            b, bread = self.solve(W)
        influence = bread @ self.fitted.T @ W
        self.true_covariance = influence @ self.stacked(sigma) @ influence.T
        if vcov is None:
            return b, bread, sigma
        scores = self.fitted * (W @ (self.y - self.X @ b))[:, None]
        return b, bread @ scores.T @ vcov[np.ix_(self.row, self.row)] @ scores @ bread, sigma

    def log_likelihood(self, b, sigma):
        omega, e = self.stacked(sigma), self.y - self.X @ b
        return -(np.linalg.slogdet(2 * np.pi * omega)[1] + e @ solve(omega, e)) / 2
