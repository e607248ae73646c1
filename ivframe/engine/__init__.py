"""A specification and a source in, the estimation sample and its sums out.

The layers above see a `Sample`, and ask it for one thing: the sum of outer products of a
`Product` of columns under a `Grouping`. A system has a sample for each equation, and a `Stack`
for the sums that cross between them.
"""

from ivframe.engine.drawing import with_sample, with_system
from ivframe.engine.request import Compute, Request, WeightType
from ivframe.engine.sample import Product, Sample, Summable
from ivframe.engine.summer import OuterSum
from ivframe.engine.sums import BY_ROW, ExponentialTail, Grouping, LagKernel, Weigh
from ivframe.engine.system import Patterns, Stack, SystemSample

__all__ = [
    "BY_ROW",
    "Compute",
    "ExponentialTail",
    "Grouping",
    "LagKernel",
    "OuterSum",
    "Patterns",
    "Product",
    "Request",
    "Sample",
    "Stack",
    "Summable",
    "SystemSample",
    "Weigh",
    "WeightType",
    "with_sample",
    "with_system",
]
