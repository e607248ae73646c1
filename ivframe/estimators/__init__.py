"""Sums in, estimates out."""

from ivframe.estimators.batched import Batch, Batcher, linear_batcher, system_batcher
from ivframe.estimators.coefficients import Coefficients, TabulatedTest, Test
from ivframe.estimators.cue import Cue
from ivframe.estimators.estimate import Estimate, Statistics
from ivframe.estimators.findings import Findings
from ivframe.estimators.fitting import Estimator, Kind, Solved, fit_first_stage, fit_linear, posed
from ivframe.estimators.gmm import Gmm
from ivframe.estimators.iteration import Limits, NotConvergedError, Step
from ivframe.estimators.kclass import OLS, KClass
from ivframe.estimators.probit import Probit, ProbitEstimate, SolvedProbit, fit_probit
from ivframe.estimators.systems import SolvedSystem, SystemEstimate, SystemEstimator, fit_system

__all__ = [
    "OLS",
    "Batch",
    "Batcher",
    "Coefficients",
    "Cue",
    "Estimate",
    "Estimator",
    "Findings",
    "Gmm",
    "KClass",
    "Kind",
    "Limits",
    "NotConvergedError",
    "Probit",
    "ProbitEstimate",
    "Solved",
    "SolvedProbit",
    "SolvedSystem",
    "Statistics",
    "Step",
    "SystemEstimate",
    "SystemEstimator",
    "TabulatedTest",
    "Test",
    "fit_first_stage",
    "fit_linear",
    "fit_probit",
    "fit_system",
    "linear_batcher",
    "posed",
    "system_batcher",
]
