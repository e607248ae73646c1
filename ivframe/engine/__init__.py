"""A specification and a source in, the estimation sample and its sums out.

The layers above see a `Sample`, and ask it for one thing: the sum of outer products of a
`Product` of columns under a `Grouping`.
"""

from ivframe.engine.drawing import with_sample
from ivframe.engine.request import Compute, Request, WeightType
from ivframe.engine.sample import OuterSum, Product, Sample
from ivframe.engine.sums import BY_ROW, ExponentialTail, Grouping, LagKernel

__all__ = [
    "BY_ROW",
    "Compute",
    "ExponentialTail",
    "Grouping",
    "LagKernel",
    "OuterSum",
    "Product",
    "Request",
    "Sample",
    "WeightType",
    "with_sample",
]
