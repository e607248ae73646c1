"""The probit with endogenous regressors and heteroskedasticity (Lucchetti and Pigini)."""

from ivframe.estimators.likelihood.probit.estimate import MODEL_BASED, ProbitEstimate, SolvedProbit
from ivframe.estimators.likelihood.probit.fitting import Probit, fit_probit
from ivframe.estimators.likelihood.probit.problem import ANCILLARY, LNSIGMA
