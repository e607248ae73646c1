"""Sums in, estimates out."""

from ivframe.estimators.cue import Cue
from ivframe.estimators.estimate import Estimate, Test
from ivframe.estimators.fitting import Estimator, fit_linear
from ivframe.estimators.gmm import Gmm
from ivframe.estimators.iteration import Limits, NotConvergedError, Step
from ivframe.estimators.kclass import KClass

__all__ = [
    "Cue",
    "Estimate",
    "Estimator",
    "Gmm",
    "KClass",
    "Limits",
    "NotConvergedError",
    "Step",
    "Test",
    "fit_linear",
]
