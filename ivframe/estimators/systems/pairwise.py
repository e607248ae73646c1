"""How far the pairwise method's standard errors are from its true ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ivframe.arrays import Booleans, Floats
from ivframe.estimators.coefficients import Coefficients
from ivframe.estimators.matrices import inverse_of
from ivframe.estimators.systems import gls
from ivframe.estimators.systems.model import SystemModel
from ivframe.estimators.systems.problem import SystemProblem
from ivframe.journal import Journal

_TOLERATED_ERROR = 0.1


def true_meat(system: SystemModel, sigma: Floats) -> Floats:
    """A row weighted by W has scores of covariance X'W Sigma W X, which is X'WX only in GLS."""

    def variance(sigma: Floats, precision: Floats, observed: Booleans) -> Floats:
        weights = gls.observed_block_of_inverse(precision, observed)
        return weights @ sigma[..., None, :, :] @ weights

    precision = inverse_of(sigma)
    products = gls.weighted_products(system, variance, sigma, precision, purpose="true variance")
    return products[..., system.regressors[:, None], system.regressors]


def true_errors(
    problem: SystemProblem, sigma: Floats, root: Floats, reported: Coefficients, journal: Journal
) -> Floats:
    errors = replace(reported, core=root.T @ true_meat(problem, sigma) @ root).errors
    remark, is_serious = misreport(list(problem.names.positions), reported.errors, errors)
    (journal.warn if is_serious else journal.note)(remark)
    return errors


def misreport(names: Sequence[str], reported: Floats, true: Floats) -> tuple[str, bool]:
    """What to say of the standard errors, and whether it is a warning."""
    off = np.abs(true - reported) / np.where(true > 0, reported, 1.0)
    worst = int(off.argmax())
    if off[worst] <= _TOLERATED_ERROR:
        return (
            f"These standard errors are within {off[worst]:.1%} of the pairwise method's true "
            "ones, which are in fit.true_se."
        ), False
    return (
        f"The pairwise method's standard errors are off by up to {off[worst]:.0%}: {names[worst]} "
        f'has {reported[worst]:.3g} for a true {true[worst]:.3g}. Use method="gls", or '
        'vcov="robust". fit.true_se has the true ones.'
    ), True
