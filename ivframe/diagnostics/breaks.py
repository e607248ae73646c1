"""Chooses between the tests for breaks at known dates and at an unknown one."""

from collections.abc import Sequence

from ivframe.diagnostics import applicability
from ivframe.diagnostics.known_breaks import known_breaks
from ivframe.diagnostics.unknown_break import Path, unknown_break
from ivframe.engine import TimeValue
from ivframe.errors import DataError, NotApplicableError
from ivframe.estimators import Findings, Solved
from ivframe.journal import Journal


def structural_break(
    solved: Solved, starts: Sequence[TimeValue], trim: float, terms: Sequence[str], journal: Journal
) -> tuple[Findings, Path | None]:
    """The findings, and the path of the search if no date was given."""
    sample, names = solved.problem.sample, solved.estimate.coefficients.names
    if not solved.estimator.tests.structural_break:
        raise applicability.undefined_after(solved, "structural_break()", "ols or tsls")
    if sample.request.time is None:
        raise DataError(
            "A break test needs time=, the column that orders the rows (and panel= for panel "
            "data). Give it to the estimator."
        )
    applicability.require_residuals(solved.problem, "structural_break()")
    positions = applicability.tested_terms(solved, terms, 0, "a coefficient")
    tested = [str(names.all[j]) for j in positions]
    what = f"the coefficients of {', '.join(tested)}" if terms else "the coefficients"

    remarks = Journal()
    if sample.absorbed and not starts:
        raise NotApplicableError(
            "A search for the date would have to absorb the effects anew at every candidate. Give "
            "the date in at=, or enter the effects as factors, C(...), with terms=."
        )
    if not starts:
        tests, path = sample.again(journal, lambda: unknown_break(solved, trim, positions, remarks))
        title, null = "Tests for a break at an unknown date", f"{what} never change"
        return Findings(title, null, tests, remarks.notes), path
    if sample.is_first_stage:
        raise NotApplicableError("To test a first stage at a known date, fit it with ols.")
    known = known_breaks(solved, starts, tested, journal, remarks)
    null = f"{what} do not change at {', '.join(map(str, starts))}"
    title = "Tests for a break at a known date"
    return Findings(title, null, known, remarks.notes, remarks.warnings), None
