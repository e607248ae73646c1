"""Least squares with each row's residuals weighted by a matrix W, for one system or a batch.

W depends only on which equations the row has. Exact GLS inverts the observed block of Sigma.
Baum and Schaffer (2009) take the observed block of its inverse, the precision, which is the same
only when nothing is missing.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ivframe.arrays import Booleans, Floats
from ivframe.errors import IdentificationError
from ivframe.estimators.matrices import inverse_of, times, upper_inverse
from ivframe.estimators.systems.model import CrossProducts, SystemModel, end_to_end


@dataclass(frozen=True)
class GlsEstimate:
    """The solution of X'WX b = X'Wy, which are `information` and `target`.

    `root` is a root of (X'WX)^-1, with a column for each direction that no constraint binds.
    """

    shift: Floats
    root: Floats
    information: Floats
    target: Floats


def first_step(system: SystemModel) -> GlsEstimate:
    """OLS or 2SLS. Across constrained equations, squares are added in the user's units."""
    shape = (*system.scales.shape[:-1], len(system.owners))
    information, target = np.zeros((*shape, shape[-1])), np.zeros(shape)
    for each, part in zip(system.equations, system.parts, strict=True):
        information[..., part, part] = times(each.scale**2, each.zx.mT @ each.zx)
        target[..., part] = times(each.scale**2, np.matvec(each.zx.mT, each.zy))
    return _solve(system, information, target)


def given_sigma(system: SystemModel, sigma: Floats, is_pairwise: bool) -> GlsEstimate:
    """SUR, or with instruments 3SLS."""
    weigh, precision = weight_rule(is_pairwise), inverse_of(sigma)
    products = weighted_products(system, weigh, precision, purpose="normal equations")
    rows = products[..., system.regressors, :]
    return _solve(system, rows[..., system.regressors], rows[..., system.outcomes].sum(axis=-1))


def _solve(system: SystemModel, information: Floats, target: Floats) -> GlsEstimate:
    factor = system.guard.cholesky(information)
    if factor is None:
        raise IdentificationError(
            "The system's coefficients are not determined: the instruments are too weak, or two "
            "equations have almost the same residuals. Add instruments, or leave an equation out."
        )
    root = upper_inverse(factor.mT)
    return GlsEstimate(np.matvec(root, np.vecmat(target, root)), root, information, target)


def weighted_products(
    system: SystemModel, weigh: Callable[..., Floats], *parameters: Floats, purpose: str
) -> Floats:
    """Cross products of the regressors and outcomes, each times its two equations' weight.

    `weigh` makes each pattern's W of the `parameters` and the equations that are observed.
    """
    ends = (system.outcomes + 1).tolist()
    widths, width = np.diff(ends, prepend=0), ends[-1]
    owners = np.repeat(np.arange(len(ends)), widths)

    def lower_blocks(left: Floats, right: Floats, matrices: Floats) -> Floats:
        products = np.zeros((*left.shape[:-3], width, width))
        for number, end in enumerate(ends):
            own = slice(end - widths[number], end)
            weights = matrices[..., number, None, :].take(owners[:end], axis=-1)
            weighted = end_to_end(right[..., :end] * weights)
            products[..., own, :end] = end_to_end(left[..., own]).mT @ weighted
        return products

    def term(patterns: CrossProducts, *own: Floats) -> list[Floats]:
        return [lower_blocks(patterns.left, patterns.right, weigh(*own, patterns.observed))]

    if system.is_instrumented:  # then every row has every equation
        zv, everywhere = system.zv[..., None, :, :], np.ones((1, len(ends)), bool)
        lower = lower_blocks(zv, zv, weigh(*parameters, everywhere))
    else:
        (lower,) = system.total(term, *parameters, purpose=purpose)
    return np.tril(lower) + np.tril(lower, -1).mT


def weight_rule(is_pairwise: bool) -> Callable[[Floats, Booleans], Floats]:
    """The rule that gives each pattern's W from the precision."""
    return observed_block_of_inverse if is_pairwise else inverse_of_observed_block


def observed_block_of_inverse(precision: Floats, observed: Booleans) -> Floats:
    return precision[..., None, :, :] * (observed[..., :, None] & observed[..., None, :])


def inverse_of_observed_block(precision: Floats, observed: Booleans) -> Floats:
    """With P the precision and m the missing equations, it is P - P[:, m] P[m, m]^-1 P[m].

    That is zero outside the observed block, and only the few missing equations are inverted.
    """
    return inverse_with_corner(precision, observed)[0]


def inverse_with_corner(precision: Floats, observed: Booleans) -> tuple[Floats, Floats]:
    """With P[m, m], whose determinant times Sigma's is that of the observed block."""
    models, count = precision.shape[:-2], observed.shape[-1]
    # Patterns with fewer missing are padded from the identity, which changes nothing.
    padded = np.tile(np.eye(2 * count), (*models, 1, 1))
    padded[..., :count, :count] = precision
    most = count - int(observed.sum(axis=-1).min())
    missing = np.sort(np.arange(count) + count * observed, axis=-1)[..., :most]
    table = padded.reshape(-1, 2 * count)
    places = missing + np.arange(0, len(table), 2 * count).reshape(*models, 1, 1)
    rows, corners = table[places, :count], table[places[..., None], missing[..., None, :]]
    inverses = rows.mT @ (np.linalg.inv(corners) @ rows)
    return np.subtract(precision[..., None, :, :], inverses, out=inverses), corners
