"""The objects that estimators and tests return."""

from ivframe.results.first_stage import FirstStage
from ivframe.results.fit import Fit
from ivframe.results.grouped import GroupedFit
from ivframe.results.linear import LinearFit, first_stage_of
from ivframe.results.live import parts_of
from ivframe.results.probit import ProbitFit
from ivframe.results.system import SystemFit
