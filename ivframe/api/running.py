"""What surrounds the work of every estimator."""

from collections.abc import Iterator
from contextlib import contextmanager

from ivframe.api.covariances import Covariances
from ivframe.engine import Request
from ivframe.errors import ConvergenceError
from ivframe.estimators import NotConvergedError
from ivframe.journal import Journal
from ivframe.report.frames import history_frame


def doubts_about(request: Request, chosen: Covariances) -> list[str]:
    """Those that follow from the options, whatever the rows."""
    if request.weight_type == "probability" and chosen.vcov == "unadjusted":
        return [
            "Unadjusted standard errors are not valid under probability weights. Use "
            "vcov='robust' or cluster=."
        ]
    return []


@contextmanager
def running(request: Request, chosen: Covariances, journal: Journal) -> Iterator[None]:
    """Gives a failure to converge its public form."""
    for doubt in doubts_about(request, chosen):
        journal.warn(doubt)
    try:
        yield
    except NotConvergedError as failure:
        raise ConvergenceError(str(failure), failure.last, history_frame(failure.steps)) from None
