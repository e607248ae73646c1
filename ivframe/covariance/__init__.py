"""The covariance S of the moments, one family to a file. Every estimator shares them."""

from ivframe.covariance.cluster import Cluster
from ivframe.covariance.family import (
    FAMILIES,
    Choice,
    Family,
    MomentCovariance,
    covariance,
    family_of,
    family_type,
)
from ivframe.covariance.hac import HAC, DriscollKraay
from ivframe.covariance.robust import RobustFamily
from ivframe.covariance.survey import Survey
from ivframe.covariance.unadjusted import UnadjustedFamily
