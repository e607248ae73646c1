"""SUR, on balanced and unbalanced data, and three-stage least squares."""

from ivframe.estimators.systems.estimate import SystemEstimate
from ivframe.estimators.systems.fitting import SolvedSystem, SystemEstimator, fit_system
