"""Thousands of groups' fits at once.

These are the formulas of the single fits with a leading axis of groups, and without their special
cases. A group that might meet one is left out, to be fitted on its own.
"""

from ivframe.estimators.batched.linear import linear_batcher
from ivframe.estimators.batched.problems import Batch, Batcher
from ivframe.estimators.batched.systems import system_batcher
