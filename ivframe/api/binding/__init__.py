"""Binds a model and its options to a source, as a request to the engine."""

from ivframe.api.binding.requests import make_probit_request, make_request
from ivframe.api.binding.systems import make_system_request
