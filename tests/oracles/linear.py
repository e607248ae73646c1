"""The textbook formulas on whole matrices of rows. It shares no code with the library."""

from functools import cache

import numpy as np
from numpy.linalg import inv, solve
from scipy.linalg import eigvals

import ivframe as iv


def kernel_weight(name, x):
    x = np.abs(x)
    if name == "bartlett":
        return np.where(x < 1, 1 - x, 0)
    if name == "parzen":
        return np.select([x <= 0.5, x <= 1], [1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3], 0)
    t = 6 * np.pi * x / 5
    series = 1 - t**2 / 10 + t**4 / 280 - t**6 / 15120 + t**8 / 1330560
    safe = np.maximum(t, 0.1)  # below which the closed form cancels
    return np.where(t < 0.1, series, 3 * (np.sin(safe) / safe - np.cos(safe)) / safe**2)


def survey_linkage(data, survey):
    """The weight of each pair of rows in the variance, and the design's degrees of freedom."""
    strata = data[survey.strata].to_numpy() if survey.strata else np.zeros(data.height)
    psus = data[survey.psu].to_numpy() if survey.psu else np.arange(data.height)
    same = strata[:, None] == strata
    n = np.array([len(set(psus[row])) for row in same])
    fpc = data[survey.fpc].to_numpy() if survey.fpc else 0 * n
    scale = (1 - np.where(fpc > 1, n / np.maximum(fpc, 1), fpc)) * n / (n - 1)
    links = same * scale * ((psus[:, None] == psus) - 1 / n)
    return links, len(set(zip(strata, psus, strict=True))) - len(set(strata))


class Rows:
    """The rows' weights, and how each covariance links them, whatever the model."""

    def __init__(self, data, *, weights=None, weight_type="analytic", time=None, panel=None):
        self.data, self.time, self.panel = data, time, panel
        self.w = data[weights].to_numpy().astype(float) if weights else np.ones(data.height)
        self.repeats = weight_type in ("frequency", "importance")
        self.n = int(self.w.sum()) if self.repeats else data.height
        if not self.repeats:
            self.w = self.w * data.height / self.w.sum()
        self.linkage = cache(self._linkage)

    def same(self, name):
        values = self.data[name].to_numpy() if name else np.zeros(self.data.height)
        return (values[:, None] == values).astype(float)

    def _linkage(self, vcov):
        """The weight of each pair of rows in S."""
        if isinstance(vcov, iv.Cluster):
            a, b = self.same(vcov.columns[0]), self.same(vcov.columns[-1])
            return a + b - a * b
        if isinstance(vcov, iv.Survey):
            return survey_linkage(self.data, vcov)[0]
        if vcov == "robust":
            return np.diag(1 / self.w if self.repeats else np.ones(len(self.w)))
        t = self.data[self.time].to_numpy()
        lags = np.abs(t[:, None] - t)
        related = self.same(self.panel if isinstance(vcov, iv.HAC) else None)
        m = self.newey_west(vcov.kernel, lags, related) if vcov.lags == "auto" else vcov.lags
        return related * kernel_weight(vcov.kernel, lags / (m + 1))

    def clusters(self, vcov):
        """Their count and degrees of freedom, or None for both."""
        if isinstance(vcov, iv.Survey):
            df = survey_linkage(self.data, vcov)[1]
            return df + (self.data[vcov.strata].n_unique() if vcov.strata else 1), df
        keys = vcov.columns if isinstance(vcov, iv.Cluster) else []
        keys = [self.time] if isinstance(vcov, iv.DriscollKraay) else keys
        count = min((self.data[key].n_unique() for key in keys), default=None)
        return count, count and count - 1


class Naive(Rows):
    def __init__(
        self,
        data,
        y="y",
        exog=("x1", "x2"),
        endog=("d",),
        instruments=("z1", "z2", "z3"),
        *,
        intercept=True,
        **sample,
    ):
        def columns(names):
            return np.array([data[name].to_numpy() for name in names], float).reshape(-1, rows).T

        super().__init__(data, **sample)
        self.constants, rows = int(intercept), data.height
        self.X1 = np.hstack([np.ones((rows, self.constants)), columns(exog)])
        self.Y, self.y = columns(endog), columns([y])[:, 0]
        self.X, self.Z = np.hstack([self.X1, self.Y]), np.hstack([self.X1, columns(instruments)])

    def cross(self, a, b):
        return (a.T * self.w) @ b

    def fitted(self, a, on):
        return on @ solve(self.cross(on, on), self.cross(on, a)) if on.size else 0 * a

    def newey_west(self, kernel, lags, related):
        rate, q, c = {
            "bartlett": (2 / 9, 1, 1.1447),
            "parzen": (4 / 25, 2, 2.6614),
            "qs": (2 / 25, 2, 1.3221),
        }[kernel]
        f = self.w * (self.y - self.X @ self.k_class(1)[0]) * self.Z[:, self.constants :].sum(1)
        periods = lags.max() + 1
        most = int(20 * (periods / 100) ** rate)
        near = related * (lags <= most)
        m = c * ((f @ (near * lags**q) @ f / (f @ near @ f)) ** 2 * periods) ** (1 / (2 * q + 1))
        return min(m if kernel == "qs" else int(m), most)

    def s(self, b, vcov, center=False, instruments=None):
        Z = self.Z if instruments is None else instruments
        u = self.y - self.X @ b
        if vcov == "unadjusted":
            u = u - center * np.average(u, weights=self.w)
            return self.cross(u, u) / self.n * self.cross(Z, Z) / self.n
        g = Z * u[:, None]
        g = (g - center * np.average(g, axis=0, weights=self.w)) * self.w[:, None]
        return g.T @ self.linkage(vcov) @ g / self.n

    def objective(self, b, s):
        g = self.cross(self.Z, self.y - self.X @ b) / self.n
        return self.n * g @ solve(s, g)

    def k_class(self, kappa):
        mixed = (1 - kappa) * self.X + kappa * self.fitted(self.X, self.Z)
        bread = inv(self.cross(mixed, self.X))
        return bread @ self.cross(mixed, self.y), bread

    def weighted(self, s):
        q = self.cross(self.Z, self.X) / self.n
        h = inv(q.T @ solve(s, q))
        influence = h @ solve(s, q).T
        return influence @ self.cross(self.Z, self.y) / self.n, influence, h

    def liml_kappa(self):
        W = np.column_stack([self.y, self.Y])
        short, long = W - self.fitted(W, self.X1), W - self.fitted(W, self.Z)
        return eigvals(self.cross(short, short), self.cross(long, long)).real.min()

    def fit_k_class(self, vcov, small, kappa=1.0):
        b, bread = self.k_class(kappa)
        s = self.s(b, vcov)
        if vcov == "unadjusted":
            u = self.y - self.X @ b
            v, j = self.cross(u, u) / self.n * bread, self.objective(b, s)
        else:
            meat = self.s(b, vcov, instruments=self.fitted(self.X, self.Z))
            v, j = self.n * bread @ meat @ bread, self.objective(self.weighted(s)[0], s)
        return self.report(b, v, j, s, vcov, small)

    def fit_gmm(self, vcov, small, wmatrix=None, center=False, sandwich=False, iterate=False):
        wmatrix = wmatrix or vcov
        b = self.k_class(1)[0]
        for _ in range(30 if iterate else 1):
            s = self.s(b, wmatrix, center)
            b, influence, h = self.weighted(s)
        if sandwich or wmatrix != vcov:
            h = influence @ self.s(b, vcov, center) @ influence.T
        return self.report(b, h / self.n, self.objective(b, s), s, vcov, small)

    def cue_objective(self, b, vcov, center=False):
        return self.objective(b, self.s(b, vcov, center))

    def cue_at(self, b, vcov, small, center=False):
        s = self.s(b, vcov, center)
        return self.report(b, self.weighted(s)[2] / self.n, self.objective(b, s), s, vcov, small)

    def report(self, b, v, j, s, vcov, small):
        n, k, c = self.n, len(b), self.constants
        (clusters, df), is_survey = self.clusters(vcov), isinstance(vcov, iv.Survey)
        if small:
            v = v * (clusters / (clusters - 1) * (n - 1) / (n - k) if clusters else n / (n - k))
        u, deviations = self.y - self.X @ b, self.y - c * np.average(self.y, weights=self.w)
        rss = self.cross(u, u)
        r2 = 1 - rss / self.cross(deviations, deviations)
        wald = b[c:] @ solve(v[c:, c:], b[c:]) / (k - c if small else 1) if k > c else None
        if is_survey:
            wald, j = wald * (df - (k - c) + 1) / ((k - c) * df), None
        glance = {
            "nobs": n,
            "n_clusters": clusters,
            "n_params": k,
            "df_resid": df or n - k,
            "rss": rss,
            "rmse": np.sqrt(rss / (n - k * small)),
            "r2": r2,
            "adj_r2": 1 - (1 - r2) * (n - c) / (n - k),
            "wald": wald,
            "j": j if self.Z.shape[1] > k else None,
        }
        return {"b": b, "v": v, "s": s, "glance": glance}
