"""The groups of `by=`: their sums side by side, or each as a source of its own."""

from ivframe.engine.groups.partition import Partition, one_group
from ivframe.engine.groups.sums import EquationSums, GroupSums, with_group_sums
