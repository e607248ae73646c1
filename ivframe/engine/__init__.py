"""A request and a source in, the estimation sample and its sums out.

The layers above choose a back end, build a `Sample` on it, and ask that for one thing: the sum of
outer products of a `Product` of columns under a `Grouping`. A `SharedScan` answers several such
requests at once. A system has a sample for each equation, and a `Stack` for the sums between them.
"""

from ivframe.engine.backends.backend import Backend
from ivframe.engine.backends.capabilities import Capability
from ivframe.engine.backends.choice import backend_for, backend_type, in_polars
from ivframe.engine.build.steps import build_samples
from ivframe.engine.build.strata import Strata
from ivframe.engine.groups.sums import EquationSums, GroupSums
from ivframe.engine.prepare.design import Roles
from ivframe.engine.prepare.joint_designs import after_break
from ivframe.engine.prepare.layout import STRATA
from ivframe.engine.request import Compute, Request, SurveyColumns, TimeValue, WeightType
from ivframe.engine.row_functions import RowScores, SampleRows, Subsample
from ivframe.engine.sample import Product, Sample, Summable
from ivframe.engine.scan.shared import OuterSum, SharedScan
from ivframe.engine.scan.spec import (
    BY_ROW,
    ExponentialTail,
    Grouping,
    LagKernel,
    PatternWeights,
    RowFunction,
)
from ivframe.engine.sums_over_time import RunningSums, running_sums
from ivframe.engine.system_sample import Patterns, Stack, SystemSample
