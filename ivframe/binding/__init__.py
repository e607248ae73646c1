"""Binds a model and its options to a source, as a request to the engine."""

from ivframe.binding.requests import make_probit_request, make_request
from ivframe.binding.systems import make_system_request

__all__ = ["make_probit_request", "make_request", "make_system_request"]
