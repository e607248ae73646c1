"""The log-likelihood of the heteroskedastic IV probit, with its score and Hessian.

A row holds the least-squares residuals e of the endogenous regressors, the regressors x, the
variance terms w, the instruments z and the outcome. Each group is orthonormal over the sample, w
has mean zero, and e is orthogonal to z. With first-stage errors u = e - G z, of precision C C',

    v = g'x / exp(a'w) + d'u
    l = ln Phi(+-v) + sum ln C_jj - |C'u|^2 / 2

less a constant. Every value of g, a, G and d is a model, so no step can leave the parameter space.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from ivframe.arrays import Floats, weighted_squares
from ivframe.estimators.likelihood.newton import Ascent, Evaluation, Likelihood

# Below this, Phi is too small to divide by.
_FAR_TAIL = -25.0
# Of a unit diagonal: an eigenvalue below which a variance equation is on a ridge or an asymptote.
_UNIDENTIFIED = 1e-10


class ProbitParameters(NamedTuple):
    """The parts of the parameter vector, in its order. It holds C's triangle column by column."""

    d: Floats
    g: Floats
    a: Floats
    first_stages: Floats
    root: Floats


@dataclass(frozen=True)
class ProbitEvaluation(Evaluation):
    """A probit's log-likelihood, with its parts for the outcome and for the first stages.

    `first_order` is the information without the index's curvature, which is singular if the model
    is not identified.
    """

    conditional: float
    marginal: float
    first_order: Floats


class LatentIndex(NamedTuple):
    """The index v of each row, its part t that the variance divides, and that divisor's inverse."""

    v: Floats
    t: Floats
    shrink: Floats | float


def tails(v: Floats, outcome: Floats) -> tuple[Floats, Floats, Floats]:
    """ln Phi of the signed index, its derivative in v, and the negative of its second."""
    sign = 2 * outcome - 1
    signed = sign * v
    probability = ndtr(signed)
    logs = np.log(probability)
    mills = np.exp(-0.5 * signed * signed) / (np.sqrt(2 * np.pi) * probability)
    curvature = mills * (mills + signed)
    if (far := signed < _FAR_TAIL).any():
        logs[far] = log_ndtr(signed[far])
        mills[far] = np.sqrt(2 / np.pi) / erfcx(-signed[far] / np.sqrt(2))
        # The difference cancels far out, where the curvature is 1 to within 1 / v^2.
        curvature = np.where(signed < -1e4, 1.0, mills * (mills + signed))
    return logs, sign * mills, curvature


ProbitAscent = Ascent[ProbitEvaluation]


@dataclass(frozen=True)
class ProbitLikelihood(Likelihood[ProbitEvaluation]):
    """A likelihood of `p` endogenous regressors, `k` regressors in all and `q` variance terms."""

    p: int
    k: int
    q: int
    n_instruments: int
    total_weight: float

    @property
    def size(self) -> int:
        return self.n_conditional + self.p * (self.p + 1) // 2

    @property
    def n_conditional(self) -> int:
        """The parameters that enter the index: all but C."""
        return self.p + self.k + self.q + self.p * self.n_instruments

    @cached_property
    def rows_of(self) -> list[slice]:
        """Where e, x, w and z are in a row. The first three are also d, g and a in the vector."""
        edges = accumulate((self.p, self.k, self.q, self.n_instruments), initial=0)
        return [slice(*ends) for ends in pairwise(edges)]

    @property
    def second_step(self) -> "ProbitLikelihood":
        """Rivers and Vuong's plain probit on e and x, whose parameters are the first of these."""
        return ProbitLikelihood(0, self.p + self.k, 0, 0, self.total_weight)

    @cached_property
    def triangle(self) -> tuple[Any, Any]:
        columns, rows = np.triu_indices(self.p)
        return rows, columns

    def split(self, theta: Floats) -> ProbitParameters:
        d, g, a, _ = self.rows_of
        root = np.zeros((self.p, self.p), theta.dtype)
        root[self.triangle] = theta[self.n_conditional :]
        first_stages = theta[a.stop : self.n_conditional].reshape(self.p, self.n_instruments)
        return ProbitParameters(theta[d], theta[g], theta[a], first_stages, root)

    def profiled(self, leading: Floats) -> Floats:
        """A whole vector from its first parameters, with zeros after them and the best C."""
        theta = np.zeros(self.size)
        theta[: len(leading)] = leading
        precision = np.linalg.inv(self._error_covariance(self.split(theta)))
        theta[self.n_conditional :] = np.linalg.cholesky(precision)[self.triangle]
        return theta

    def step_length(self, step: Floats) -> float:
        """No step may change the standard deviations by more than a typical factor of e."""
        return float(np.linalg.norm(step[self.rows_of[2]]))

    def is_identified(self, maximum: ProbitEvaluation) -> bool:
        scaled = maximum.first_order / np.outer(maximum.units, maximum.units)
        return not self.q or bool(np.linalg.eigvalsh(scaled)[0] > _UNIDENTIFIED)

    def index(self, at: ProbitParameters, values: Floats) -> LatentIndex:
        e, x, w, z = (values[rows] for rows in self.rows_of)
        shrink = np.exp(-at.a @ w) if self.q else 1.0
        t = at.g @ x * shrink
        return LatentIndex(t + at.d @ e - (at.d @ at.first_stages) @ z if self.p else t, t, shrink)

    def slopes(self, rows: LatentIndex, values: Floats) -> Floats:
        """Of which the derivatives of v are the combinations that `mixture` gives."""
        _, x, w, z = self.rows_of
        if not self.q:
            return values[: z.stop]
        slopes = values[: z.stop].copy()
        slopes[x] *= rows.shrink
        slopes[w] *= -rows.t
        return slopes

    def mixture(self, at: ProbitParameters) -> Floats:
        e, _, w, z = self.rows_of
        mixture = np.zeros((self.size, z.stop))
        mixture[: w.stop, : w.stop] = np.eye(w.stop)
        mixture[e, z] = -at.first_stages
        mixture[w.stop : self.n_conditional, z] = np.kron(
            -at.d[:, None], np.eye(self.n_instruments)
        )
        return mixture

    def sums(self, theta: Floats, values: Floats, weights: Floats) -> list[Floats]:
        rows = self.index(self.split(theta), values)
        logs, residual, curvature = tails(rows.v, values[-1])
        slopes, residual = self.slopes(rows, values), weights * residual
        _, x, w, _ = self.rows_of
        return [
            np.asarray(logs @ weights),
            slopes @ residual,
            weighted_squares(slopes, weights * curvature),
            slopes[x.start : w.stop] @ (values[w] * residual).T,
        ]

    def evaluation(self, theta: Floats, sums: Sequence[Floats]) -> ProbitEvaluation:
        (conditional, first, second, with_variance), at = sums, self.split(theta)
        mixture, (_, x, w, z) = self.mixture(at), self.rows_of
        # What the index's own second derivatives add: between a and (g, a), and G and d.
        bending = np.zeros((self.size, self.size))
        bending[x.start : w.stop, w] = with_variance
        bending[w, w] /= 2
        bending[w.stop : self.n_conditional, : self.p] = np.kron(np.eye(self.p), first[z, None])
        marginal, gradient, information = self._marginal(at)
        first_order = mixture @ second @ mixture.T
        first_order[w.stop :, w.stop :] += information
        whole = mixture @ first
        whole[w.stop :] += gradient
        return ProbitEvaluation(
            loglik=float(conditional) + marginal,
            gradient=whole,
            information=first_order + bending + bending.T,
            conditional=float(conditional),
            marginal=marginal,
            first_order=first_order,
        )

    def scores(self, at: ProbitParameters, values: Floats) -> Floats:
        """The derivatives of each row's log-likelihood, one column to a row."""
        e, _, w, z = self.rows_of
        rows = self.index(at, values)
        residual = tails(rows.v, values[-1])[1]
        scores = np.empty((self.size, values.shape[1]))
        np.multiply(self.slopes(rows, values)[: w.stop], residual, out=scores[: w.stop])
        if self.p:
            errors = values[e] - at.first_stages @ values[z]
            whitened, (i, j) = at.root.T @ errors, self.triangle
            pulls = at.root @ whitened - np.outer(at.d, residual)
            scores[e] = errors * residual
            scores[w.stop : self.n_conditional] = (pulls[:, None] * values[z]).reshape(
                -1, values.shape[1]
            )
            on_diagonal = (i == j) / at.root[j, j]
            scores[self.n_conditional :] = on_diagonal[:, None] - errors[i] * whitened[j]
        return scores

    def _error_covariance(self, at: ProbitParameters) -> Floats:
        return np.eye(self.p) + at.first_stages @ at.first_stages.T

    def _marginal(self, at: ProbitParameters) -> tuple[float, Floats, Floats]:
        """The first stages' part, over G and C. It is quadratic in the rows, and needs no scan."""
        covariance, root, (i, j) = self._error_covariance(at), at.root, self.triangle
        precision, on_diagonal = root @ root.T, (i == j) / root[j, j]
        value = np.log(np.diag(root)).sum() - np.sum(covariance * precision) / 2
        gradient = np.append(-precision @ at.first_stages, on_diagonal - (covariance @ root)[i, j])
        changes = np.eye(self.p)[i, :, None] * root.T[j, None, :]
        mixed = ((changes + changes.mT) @ at.first_stages).reshape(len(i), at.first_stages.size)
        of_root = np.diag(on_diagonal**2) + covariance[np.ix_(i, i)] * (j[:, None] == j)
        information = np.block(
            [[np.kron(precision, np.eye(self.n_instruments)), mixed.T], [mixed, of_root]]
        )
        n = self.total_weight
        return n * float(value), n * gradient, n * information
