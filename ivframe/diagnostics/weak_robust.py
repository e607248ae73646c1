"""Tests and confidence sets whose size holds however weak the instruments are."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from ivframe.arrays import Floats
from ivframe.diagnostics.confidence_sets import Intervals, confidence_sets
from ivframe.diagnostics.forms import SingularError
from ivframe.diagnostics.reduced_form import ReducedForm
from ivframe.diagnostics.weak_statistics import RobustTests
from ivframe.estimators import Findings
from ivframe.estimators.matrices import least_eigenvalue_sign, nearest_semidefinite
from ivframe.journal import Journal


@dataclass(frozen=True)
class Inverted:
    """Tests that are robust to weak instruments, with the confidence sets that they give.

    `p_values` gives each test's at any values of the one endogenous coefficient.
    """

    findings: Findings
    sets: dict[str, Intervals]
    p_values: Callable[[Floats], dict[str, Floats]]


def weak_robust(form: ReducedForm, values: Floats, level: float, journal: Journal) -> Inverted:
    """The tests at `values`, and the values that each does not reject."""

    def attempt(form: ReducedForm) -> Inverted:
        remarks = Journal()
        remarks.adopt(journal, "")
        tests = RobustTests(form, remarks)
        findings = tests.findings(values, remarks.notes)
        return Inverted(findings, confidence_sets(tests, level), tests.p_values)

    try:
        return attempt(form)
    except SingularError:
        matrix = form.covariance.reshape(form.slopes.size, -1)
        if least_eigenvalue_sign(matrix) >= 0:
            raise
    journal.warn(
        "Two-way clustering gave the reduced forms a negative variance, so the negative "
        "eigenvalues of their covariance were set to zero."
    )
    mended = nearest_semidefinite(matrix).reshape(form.covariance.shape)
    return attempt(replace(form, covariance=mended))
