"""Sums in, estimates out."""

from ivframe.estimators.coefficients import Coefficients, Test
from ivframe.estimators.cue import Cue
from ivframe.estimators.estimate import Estimate, Statistics
from ivframe.estimators.findings import Findings
from ivframe.estimators.fitting import Estimator, fit_linear
from ivframe.estimators.gmm import Gmm
from ivframe.estimators.iteration import Limits, NotConvergedError, Step
from ivframe.estimators.kclass import KClass
from ivframe.estimators.systems import SystemEstimate, SystemEstimator, fit_system

__all__ = [
    "Coefficients",
    "Cue",
    "Estimate",
    "Estimator",
    "Findings",
    "Gmm",
    "KClass",
    "Limits",
    "NotConvergedError",
    "Statistics",
    "Step",
    "SystemEstimate",
    "SystemEstimator",
    "Test",
    "fit_linear",
    "fit_system",
]
