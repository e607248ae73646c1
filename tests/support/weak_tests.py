"""The tests of `weak_robust`, without the search for confidence sets that is most of its time."""

import numpy as np

from ivframe.diagnostics.weak_statistics import RobustTests
from ivframe.engine import SharedScan
from ivframe.journal import Journal
from ivframe.results.tests import TestResult


def weak_tests(fit, value):
    tests = RobustTests(fit._again(fit._reduced_form(SharedScan())), Journal())
    return TestResult(tests.findings(np.array([float(value)]), []))
