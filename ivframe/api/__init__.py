"""The estimators. Each is also `frame.iv.name(model, ...)`."""

from ivframe.api.comparing import compare, hausman
from ivframe.api.forecasting import forecast
from ivframe.api.linear import cue, first_stage, gmm, liml, ols, tsls
from ivframe.api.loading import load
from ivframe.api.moments import moments, moments_sql
from ivframe.api.probit import probit
from ivframe.api.reading import read
from ivframe.api.systems import SYSTEM_ITERATIONS, reg3, sureg, suregub
