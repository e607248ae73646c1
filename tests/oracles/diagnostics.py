"""The diagnostics as their papers define them, by auxiliary regressions on the rows."""

import numpy as np
from numpy.linalg import inv, solve
from scipy.integrate import quad
from scipy.linalg import eigh, null_space
from scipy.special import chdtrc, gammaln, xlogy

import ivframe as iv
from oracles.linear import Naive


class NaiveTests(Naive):
    def __init__(self, data, vcov, **options):
        super().__init__(data, **options)
        self.vcov, self.k1 = vcov, self.X1.shape[1]
        self.p, self.k2, self.L = self.Y.shape[1], self.Z.shape[1] - self.k1, self.Z.shape[1]
        self.links = None if vcov == "unadjusted" else self.linkage(vcov)
        keys = vcov.columns if isinstance(vcov, iv.Cluster) else []
        keys = [self.time] if isinstance(vcov, iv.DriscollKraay) else keys
        self.clusters = min((data[key].n_unique() for key in keys), default=None)
        self.X2, self.Yt = (
            self.residual(self.Z[:, self.k1 :], self.X1),
            self.residual(self.Y, self.X1),
        )

    def residual(self, a, on):
        return a - self.fitted(a, on)

    def meat(self, a, u, b=None, v=None):
        """N times the covariance of the sums of a u and of b v."""
        b, v = (a, u) if b is None else (b, v)
        if self.links is None:
            return self.cross(a, b) * self.cross(u, v) / self.n
        return (a.T * u * self.w) @ self.links @ (b.T * v * self.w).T

    def factor(self, k):
        g = self.clusters
        return g / (g - 1) * (self.n - 1) / (self.n - k) if g else self.n / (self.n - k)

    def wald(self, y, X, tested, Z=None):
        """Of the last `tested` coefficients in a regression, by 2SLS if there is a Z."""
        fitted = X if Z is None else self.fitted(X, Z)
        bread = inv(self.cross(fitted, X))
        b = bread @ self.cross(fitted, y)
        v = bread @ self.meat(fitted, y - X @ b) @ bread
        return b[-tested:] @ solve(v[-tested:, -tested:], b[-tested:])

    def tsls_residual(self, Z):
        fitted = self.fitted(self.X, Z)
        return self.y - self.X @ solve(self.cross(fitted, self.X), self.cross(fitted, self.y))

    def score(self, k, prewhiten=1):
        if self.vcov == "robust":
            ones = np.ones(len(k))
            return self.w.sum() - self.cross(*[self.residual(ones, k)] * 2)
        times = self.data[self.time].to_numpy()
        units = self.data[self.panel].to_numpy() if isinstance(self.vcov, iv.HAC) else 0 * times
        totals = {}
        for place, row in zip(zip(units, times, strict=True), k * self.w[:, None], strict=True):
            totals[place] = totals.get(place, 0) + row
        histories = [[totals.get((u, t - lag)) for lag in range(prewhiten + 1)] for u, t in totals]
        stacked = np.array([np.hstack(h) for h in histories if all(x is not None for x in h)])
        now, past = np.hsplit(stacked, [k.shape[1]])
        white = now - past @ np.linalg.lstsq(past, now)[0]
        return len(white) - np.linalg.lstsq(white, np.ones(len(white)))[1][0]

    def durbin_wu_hausman(self, tested):
        wider = np.hstack([self.Z, self.Y[:, tested]])
        e, u = self.tsls_residual(wider), self.tsls_residual(self.Z)
        d = self.cross(e, self.fitted(e, wider)) - self.cross(u, self.fitted(u, self.Z))
        total, q = self.cross(e, e), len(tested)
        df = self.n - self.X.shape[1] - q
        return {"durbin": self.n * d / total, "wu_hausman": d / q / ((total - d) / df)}

    def endogeneity(self, prewhiten=1):
        if self.links is None:
            return self.durbin_wu_hausman(list(range(self.p)))
        v = self.residual(self.Y, self.Z)
        wider = np.hstack([self.X, v])
        tests = {}
        if not isinstance(self.vcov, iv.Cluster):
            k = self.residual(v, self.X) * self.residual(self.y, self.X)[:, None]
            tests["score"] = self.score(k, prewhiten)
        wald = self.wald(self.y, wider, self.p)
        return {**tests, "regression": wald / self.p / self.factor(wider.shape[1])}

    def least_j(self, Z, s):
        zx, zy = self.cross(Z, self.X), self.cross(Z, self.y)
        g = zy - zx @ solve(zx.T @ solve(s, zx), zx.T @ solve(s, zy))
        return g @ solve(s, g)

    def c(self, tested):
        wider = np.hstack([self.Z, self.Y[:, tested]])
        s = self.meat(wider, self.tsls_residual(wider))
        return self.least_j(wider, s) - self.least_j(self.Z, s[: self.L, : self.L])

    def overid(self, prewhiten=1):
        u = self.tsls_residual(self.Z)
        j = self.least_j(self.Z, self.meat(self.Z, u))
        if self.links is None:
            return {"sargan": j, "basmann": j * (self.n - self.L) / (self.n - j)}
        if isinstance(self.vcov, iv.Cluster):
            return {"hansen_j": j}
        extra = self.residual(self.Z[:, self.X.shape[1] :], self.fitted(self.X, self.Z))
        return {"score": self.score(extra * u[:, None], prewhiten), "hansen_j": j}

    def f(self, y, df):
        return self.wald(y, self.Z, self.k2) / df / self.factor(self.L)

    def stage(self, j):
        y, others = self.Y[:, j], np.delete(self.Yt, j, axis=1)
        centred, left = y - self.constants * np.average(y, weights=self.w), self.residual(y, self.Z)
        r2 = 1 - self.cross(left, left) / self.cross(centred, centred)
        fitted, own = self.fitted(self.X, self.Z), (self.k1 + j,) * 2
        shea = inv(self.cross(self.X, self.X))[own] / inv(self.cross(fitted, fitted))[own]
        hat = self.fitted(others, self.X2)
        conditional = self.Yt[:, j] - others @ solve(self.cross(hat, others), self.cross(hat, y))
        return {
            "r2": r2,
            "adj_r2": 1 - (1 - r2) * (self.n - self.constants) / (self.n - self.L),
            "partial_r2": 1 - self.cross(left, left) / self.cross(self.Yt[:, j], self.Yt[:, j]),
            "f": self.f(y, self.k2),
            "df_denom": self.clusters - 1 if self.clusters else self.n - self.L,
            "shea_r2": shea,
            "shea_adj_r2": 1 - (1 - shea) * (self.n - 1) / (self.n - self.L),
            "sw_f": self.f(conditional, self.k2 - self.p + 1),
        }

    def strength(self):
        hat = self.fitted(self.Yt, self.X2)
        squares, vectors = eigh(self.cross(hat, hat), self.cross(self.Yt, self.Yt))
        a, *rest = (self.Yt @ vectors).T
        free = self.X2 @ (
            null_space(self.cross(np.array(rest).T, self.X2)) if rest else np.eye(self.k2)
        )
        m, left = self.cross(free, a), self.residual(a, self.X2)
        variance = np.trace(solve(self.cross(self.X2, self.X2), self.meat(self.X2, left)))
        return {
            "min_eigenvalue": squares[0] / (1 - squares[0]) * (self.n - self.L) / self.k2,
            "kp_lm": m @ solve(self.meat(free, a), m),
            "kp_f": m @ solve(self.meat(free, left), m) / self.k2 / self.factor(self.L),
            **({} if rest else {"effective_f": squares[0] / variance / self.factor(self.L)}),
        }

    def weak_robust(self, value):
        """The statistics, and CLR's p-value."""
        z, e = self.X2, self.residual(self.y - self.Y @ value, self.X1)
        scale = self.factor(self.L) if self.links is None else 1

        def v(a, b):
            return scale * self.meat(z, self.residual(a, z), z, self.residual(b, z))

        g, weight = self.cross(z, e), inv(v(e, e))
        d = np.column_stack([self.cross(z, y) - v(y, e) @ weight @ g for y in self.Yt.T])
        ar, k = g @ weight @ g, g @ weight @ d @ solve(d.T @ weight @ d, d.T @ weight @ g)
        tests = {"anderson_rubin": self.f(e, self.k2), "kleibergen": k}
        if self.p > 1:
            return tests, None
        y = self.Yt[:, 0]
        r = d[:, 0] @ solve(v(y, y) - v(y, e) @ weight @ v(e, y), d[:, 0])
        clr = (ar - r + np.sqrt((ar - r) ** 2 + 4 * k * r)) / 2
        return {**tests, "clr": clr}, clr_p_value(clr, r, self.k2)

    def known_break(self, starts, tested=None, small=False):
        tested = range(self.X.shape[1]) if tested is None else tested
        after = [(self.data[self.time].to_numpy() >= start)[:, None] for start in starts]
        X = np.hstack([self.X, *(self.X[:, tested] * d for d in after)])
        Z = np.hstack([self.Z, *(self.Z * d for d in after)])
        wald = self.wald(self.y, X, len(tested) * len(starts), Z)
        short, long = self.residual(self.y, self.X), self.residual(self.y, X)
        lr = self.n * np.log(self.cross(short, short) / self.cross(long, long))
        return wald / (self.factor(X.shape[1]) if small else 1), lr

    def unknown_break(self, trim, tested=None, small=False):
        times = self.data[self.time].to_numpy()
        counts, fewest = self.w if self.repeats else np.ones(len(times)), np.ceil(trim * self.n)
        dates = [
            t for t in np.unique(times) if fewest <= counts[times < t].sum() <= self.n - fewest
        ]
        paths = np.array([self.known_break([date], tested, small) for date in dates]).T
        tests = {}
        for name, path in zip(("wald", "lr"), paths, strict=True):
            tests[f"sup_{name}"], tests[f"ave_{name}"] = path.max(), path.mean()
            tests[f"exp_{name}"] = np.log(np.exp(path / 2).mean())
        return tests, dates[paths[0].argmax()]


def clr_p_value(statistic, rank, k):
    """Conditioning on the chi-squared with k - 1 degrees of freedom, not on the normal."""
    top = statistic + rank

    def density(q):
        half = (k - 1) / 2
        of_q = np.exp(xlogy(half - 1, q / 2) - q / 2 - gammaln(half)) / 2
        return of_q * chdtrc(1, statistic * (1 - q / top))

    return quad(density, 0, min(top, 400), epsabs=1e-13, limit=200)[0] + chdtrc(k - 1, top)
