"""Checks that several estimators make of their options."""

import inspect
from collections.abc import Callable
from functools import cache

from ivframe import arguments as checks
from ivframe.api.options import CommonOptions, check_common
from ivframe.errors import OptionError
from ivframe.estimators import Limits


def check_options(estimator: Callable[..., object], common: CommonOptions) -> None:
    """An unknown option gets the nearest of the common ones and the estimator's own."""
    check_common(estimator.__name__, common, _own_options(estimator))


def iteration_limits(
    iterate: bool, max_iter: int | None, tol: float | None, most: int = Limits.max_iter
) -> Limits | None:
    """None for the two-step estimator."""
    checks.check_switch("iterate", iterate)
    if iterate:
        return checks.limits(most if max_iter is None else max_iter, tol)
    if max_iter is not None or tol is not None:
        raise OptionError("Two steps are no iteration: max_iter= and tol= need iterate=True.")
    return None


@cache
def _own_options(estimator: Callable[..., object]) -> list[str]:
    parameters = inspect.signature(estimator).parameters.values()
    return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
