"""A specification and a source in, the estimation sample and its sums out.

The layers above see a `Sample`, and ask it for one thing: the sum of outer products of a
`Product` of columns under a `Grouping`. A system has a sample for each equation, and a `Stack`
for the sums that cross between them.
"""

from ivframe.engine.drawing import with_regimes, with_sample, with_system
from ivframe.engine.groups import EquationSums, GroupSums
from ivframe.engine.joint_designs import after_break
from ivframe.engine.layout import STRATA
from ivframe.engine.request import Compute, Moment, Request, SurveyColumns, WeightType
from ivframe.engine.running import Running, running_sums
from ivframe.engine.sample import Product, Roles, Sample, Summable
from ivframe.engine.showing import show_sample
from ivframe.engine.strata import Strata
from ivframe.engine.streaming import Held, Scored, Stream
from ivframe.engine.summer import OuterSum
from ivframe.engine.sums import BY_ROW, ExponentialTail, Grouping, LagKernel, Term, Weigh
from ivframe.engine.system import Patterns, Stack, SystemSample

__all__ = [
    "BY_ROW",
    "STRATA",
    "Compute",
    "EquationSums",
    "ExponentialTail",
    "GroupSums",
    "Grouping",
    "Held",
    "LagKernel",
    "Moment",
    "OuterSum",
    "Patterns",
    "Product",
    "Request",
    "Roles",
    "Running",
    "Sample",
    "Scored",
    "Stack",
    "Strata",
    "Stream",
    "Summable",
    "SurveyColumns",
    "SystemSample",
    "Term",
    "Weigh",
    "WeightType",
    "after_break",
    "running_sums",
    "show_sample",
    "with_regimes",
    "with_sample",
    "with_system",
]
