"""Runs every family of tests that applies, and says why the others are missing."""

from collections.abc import Callable, Mapping

from ivframe.diagnostics.forms import SingularError
from ivframe.errors import NotApplicableError
from ivframe.estimators import Findings


def run_all(
    families: Mapping[str, Callable[[], list[Findings]]],
) -> tuple[dict[str, list[Findings]], list[str]]:
    groups, reasons = {}, []
    for name, family in families.items():
        try:
            groups[name] = family()
        except (NotApplicableError, SingularError) as error:
            reasons.append(str(error))
    return groups, reasons
