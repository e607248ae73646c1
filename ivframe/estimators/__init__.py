"""Sums in, estimates out."""

from ivframe.estimators.batch import Batch, Batcher
from ivframe.estimators.coefficients import Coefficients, TabulatedTest, Test
from ivframe.estimators.findings import Findings
from ivframe.estimators.iteration import Iteration, Limits, NotConvergedError
from ivframe.estimators.likelihood.probit import Probit, ProbitEstimate, SolvedProbit, fit_probit
from ivframe.estimators.linear.cue import Cue
from ivframe.estimators.linear.estimate import Estimate, Statistics
from ivframe.estimators.linear.estimator import ApplicableTests, LinearEstimator
from ivframe.estimators.linear.fitting import Solved, fit_first_stage, fit_linear, posed
from ivframe.estimators.linear.gmm import Gmm
from ivframe.estimators.linear.groups import linear_batcher
from ivframe.estimators.linear.kclass import LIML, OLS, TSLS, KClass
from ivframe.estimators.systems import SolvedSystem, SystemEstimate, SystemEstimator, fit_system
from ivframe.estimators.systems.groups import system_batcher
