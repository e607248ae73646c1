"""A specification and a source in, the estimation sample and its sums out.

The layers above see a `Sample`, and ask it for one thing: the sum of outer products of a
`Product` of columns under a `Grouping`. A system has a sample for each equation, and a `Stack`
for the sums that cross between them.
"""

from ivframe.engine.build.steps import with_regimes, with_sample, with_system
from ivframe.engine.build.strata import Strata
from ivframe.engine.groups import EquationSums, GroupSums
from ivframe.engine.prepare.joint_designs import after_break
from ivframe.engine.prepare.layout import STRATA
from ivframe.engine.request import Compute, Request, SurveyColumns, TimeValue, WeightType
from ivframe.engine.row_functions import RowScores, SampleRows, Subsample
from ivframe.engine.sample import Product, Roles, Sample, Summable
from ivframe.engine.sample_totals import total_over_sample
from ivframe.engine.scan.shared import OuterSum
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
