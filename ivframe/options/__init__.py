"""Checks what users pass in."""

from ivframe.options.arguments import (
    check_count,
    check_number,
    check_switch,
    limits,
    listed,
    names_in,
    null_values,
    starting_values,
    texts,
    times,
    trimming,
)
from ivframe.options.choosing import Covariances, covariances, probit_covariance
from ivframe.options.common import CommonOptions, SampleOptions, Terms, Vcov, check_common

__all__ = [
    "CommonOptions",
    "Covariances",
    "SampleOptions",
    "Terms",
    "Vcov",
    "check_common",
    "check_count",
    "check_number",
    "check_switch",
    "covariances",
    "limits",
    "listed",
    "names_in",
    "null_values",
    "probit_covariance",
    "starting_values",
    "texts",
    "times",
    "trimming",
]
