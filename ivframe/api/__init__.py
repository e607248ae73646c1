"""The functions that users call. Each estimator is also `frame.iv.name(model, ...)`."""

from ivframe.api.comparing import compare, hausman
from ivframe.api.forecasting import forecast
from ivframe.api.instrument_strength import first_stage
from ivframe.api.loading import load
from ivframe.api.moments import moments, moments_sql
from ivframe.api.reading import read
