"""The objects that estimators and tests return."""

from ivframe.results.linear import LinearFit
from ivframe.results.system import SystemFit

__all__ = ["LinearFit", "SystemFit"]
