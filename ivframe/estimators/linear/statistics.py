"""The statistics of one equation as a whole, and their formulas for one model or a batch."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ivframe.arrays import Floats
from ivframe.estimators.coefficients import Test
from ivframe.estimators.iteration import Iteration
from ivframe.estimators.linear.model import LinearModel
from ivframe.estimators.matrices import float_if_scalar, times


@dataclass(frozen=True)
class Absorption:
    """What a fit absorbed. `levels` go by effect, and `rank` counts the independent ones of all."""

    levels: dict[str, int]
    rank: int
    n_singletons: int
    within_r2: float | None


@dataclass(frozen=True)
class Statistics:
    """The counts, measures of fit and tests of one equation as a whole."""

    nobs: int
    n_dropped: int
    cluster_counts: tuple[int, ...]
    n_params: int
    n_instruments: int
    df_resid: int
    rss: float
    rmse: float
    r2: float | None
    adj_r2: float | None
    wald: Test | None = None
    j: Test | None = None
    kappa: float | None = None
    steps: list[Iteration] | None = None
    absorption: Absorption | None = None


def residual_squares(model: LinearModel, shift: Floats) -> Any:
    return model.scale**2 * model.error_variance(shift) * model.n_free


def root_mean_square(model: LinearModel, rss: Any, small: bool) -> Any:
    return float_if_scalar(np.sqrt(rss / (model.n_free - model.n_params * small)))


def r_squared(model: LinearModel, rss: Any) -> Any:
    """About the mean if there is an intercept, and within any absorbed effects."""
    explained = model.ols[..., model.constants :]
    return 1 - rss / (float_if_scalar(np.vecdot(explained, explained)) + model.scale**2)


def adjusted_r2(model: LinearModel, r2: Any, n_params: int) -> Any:
    # Absorbed effects, which leave fewer observations free, include a constant.
    has_constant = model.constants | (model.n_free < model.nobs)
    return 1 - (1 - r2) * (model.nobs - has_constant) / (model.n_free - n_params)


def residual_df(observations: Any, n_params: int, clusters: Any) -> Any:
    return observations - n_params if clusters is None else clusters - 1


def orthonormal_slopes(model: LinearModel, shift: Floats) -> Floats:
    """They are zero when the user's slopes are, and collinearity costs a test of them no digits."""
    return (times(1 / model.scale, model.ols) + shift)[..., model.constants :]
