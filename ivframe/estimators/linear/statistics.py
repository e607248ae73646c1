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


def goodness_of_fit(
    model: LinearModel, shift: Floats, cluster_counts: tuple[Any, ...], small: bool
) -> Statistics:
    """For a batch, each field that differs between the models is an array.

    R-squared is about the mean if there is an intercept, and within any absorbed effects.
    """
    k, explained = model.n_params, model.ols[..., model.constants :]
    rss = model.scale**2 * model.error_variance(shift) * model.n_free
    total = np.vecdot(explained, explained) + model.scale**2
    r2 = float_if_scalar(1 - rss / np.where(total > 0, total, np.nan))
    return Statistics(
        nobs=model.nobs,
        n_dropped=model.n_dropped,
        cluster_counts=cluster_counts,
        n_params=k,
        n_instruments=model.n_instruments,
        df_resid=residual_df(model.n_free, k, cluster_counts),
        rss=rss,
        rmse=float_if_scalar(np.sqrt(rss / (model.n_free - k * small))),
        r2=r2,
        adj_r2=adjusted_r2(model, r2, k),
    )


def adjusted_r2(model: LinearModel, r2: Any, n_params: int) -> Any:
    # Absorbed effects, which leave fewer observations free, include a constant.
    has_constant = model.constants | (model.n_free < model.nobs)
    return 1 - (1 - r2) * (model.nobs - has_constant) / (model.n_free - n_params)


def residual_df(observations: Any, n_params: int, cluster_counts: tuple[Any, ...]) -> Any:
    return min(cluster_counts) - 1 if cluster_counts else observations - n_params


def orthonormal_slopes(model: LinearModel, shift: Floats) -> Floats:
    """They are zero when the user's slopes are, and collinearity costs a test of them no digits."""
    return (times(1 / model.scale, model.ols) + shift)[..., model.constants :]
