"""The estimators. Each is also `frame.iv.name(model, ...)`."""

from ivframe.api.linear import cue, first_stage, gmm, liml, ols, tsls
from ivframe.api.systems import SYSTEM_ITERATIONS, reg3, sureg, suregub

__all__ = [
    "SYSTEM_ITERATIONS",
    "cue",
    "first_stage",
    "gmm",
    "liml",
    "ols",
    "reg3",
    "sureg",
    "suregub",
    "tsls",
]
