"""Heteroskedastic, independent errors (White 1980): S = sum of g g' / N."""

from ivframe.covariance.family import Family, covariance
from ivframe.engine import BY_ROW


@covariance(word="robust")
class RobustFamily(Family):
    """The covariance of moments that are independent from row to row."""

    groupings = ((1, BY_ROW),)
