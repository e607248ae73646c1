"""The covariance S of the moments, one family to a file. Every estimator shares them."""

from collections.abc import Callable

from ivframe.covariance.cluster import Cluster, ClusterFamily
from ivframe.covariance.family import Family, MomentCovariance
from ivframe.covariance.hac import HAC, DriscollKraay, SerialFamily
from ivframe.covariance.robust import RobustFamily
from ivframe.covariance.survey import Survey, SurveyFamily
from ivframe.covariance.unadjusted import UnadjustedFamily
from ivframe.engine import Product, Sample, Summable
from ivframe.journal import Journal

# What `vcov=` and `wmatrix=` take.
Choice = str | Cluster | HAC | DriscollKraay | Survey


def family_of(
    choice: Choice, sample: Sample, journal: Journal, pilot: Callable[[], Product] | None = None
) -> Family:
    """`pilot` gives the one series from which automatic lags are chosen, once and for all."""
    if choice == "unadjusted":
        return UnadjustedFamily(sample)
    return sandwich_family(choice, sample, journal, pilot)


def sandwich_family(
    choice: Choice, sample: Summable, journal: Journal, pilot: Callable[[], Product] | None = None
) -> Family:
    """Any family but the unadjusted one. These need only sums, and so serve systems too."""
    if isinstance(choice, Cluster):
        return ClusterFamily(sample, choice, journal)
    if isinstance(choice, HAC | DriscollKraay):
        return SerialFamily(sample, choice, journal, pilot)
    if isinstance(choice, Survey):
        return SurveyFamily(sample, choice)
    return RobustFamily(sample)
