"""Runs every family of tests that applies, and says why the others are missing."""

from collections.abc import Callable, Mapping

from ivframe.diagnostics.forms import SingularError
from ivframe.engine import SharedScan
from ivframe.errors import NotApplicableError
from ivframe.estimators import Findings

_Finish = Callable[[], Findings | list[Findings]]
_Outcome = tuple[dict[str, list[Findings]], list[str]]
# Asks a scan for the sums that some tests need, and gives a function for the tests themselves.
Prepare = Callable[[SharedScan], _Finish]


def run_all(families: Mapping[str, Prepare]) -> _Outcome:
    """All families ask for their sums before any reads them, so that one scan serves them all."""
    scan, waiting, refused = SharedScan(), {}, []
    for name, prepare in families.items():
        try:
            waiting[name] = prepare(scan)
        except (NotApplicableError, SingularError) as error:
            refused.append(str(error))
    groups, failed = run_each(waiting)
    return groups, refused + failed


def run_each(families: Mapping[str, _Finish]) -> _Outcome:
    groups, reasons = {}, []
    for name, finish in families.items():
        try:
            groups[name] = found if isinstance(found := finish(), list) else [found]
        except (NotApplicableError, SingularError) as error:
            reasons.append(str(error))
    return groups, reasons
