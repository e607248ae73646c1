"""What surrounds the work of every estimator."""

from collections.abc import Iterator
from contextlib import contextmanager

from ivframe.engine import Request
from ivframe.errors import ConvergenceError
from ivframe.estimators import NotConvergedError
from ivframe.journal import Journal
from ivframe.options import Covariances
from ivframe.report.frames import history_frame


@contextmanager
def running(request: Request, chosen: Covariances, journal: Journal) -> Iterator[None]:
    """Gives a failure to converge its public form."""
    if request.weight_type == "probability" and chosen.vcov == "unadjusted":
        journal.note("Unadjusted standard errors are not valid under probability weights.")
    try:
        yield
    except NotConvergedError as failure:
        raise ConvergenceError(str(failure), failure.last, history_frame(failure.steps)) from None
