"""The probit with endogenous regressors and heteroskedasticity (Lucchetti and Pigini)."""

from ivframe.estimators.probit.estimate import MODEL_BASED, ProbitEstimate, SolvedProbit
from ivframe.estimators.probit.fitting import Probit, fit_probit
from ivframe.estimators.probit.problem import ANCILLARY, LNSIGMA

__all__ = [
    "ANCILLARY",
    "LNSIGMA",
    "MODEL_BASED",
    "Probit",
    "ProbitEstimate",
    "SolvedProbit",
    "fit_probit",
]
