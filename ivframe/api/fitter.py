"""What an estimator tells the path that every fit takes."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Generic, Self, TypeVar

from ivframe.api.options import CommonOptions, Covariances
from ivframe.engine import Backend, Request, SystemSample, backend_for, build_samples
from ivframe.errors import ConvergenceError
from ivframe.estimators import Batcher, NotConvergedError
from ivframe.journal import Journal
from ivframe.report.frames import history_frame
from ivframe.sources import Source

_Result = TypeVar("_Result", covariant=True)
_Made = TypeVar("_Made")


class Fitter(ABC, Generic[_Result]):
    """An estimator with its options checked: how it reads a model, and fits the samples."""

    covariances: Covariances

    @abstractmethod
    def bind(
        self, name: str, data: object, model: object, options: CommonOptions, journal: Journal
    ) -> tuple[Source, Request]:
        """The source, and the request for the model. `name` is the function that was called."""

    @abstractmethod
    def fit(self, system: SystemSample, journal: Journal) -> _Result:
        """Solve, estimate the covariance, and make the result."""

    @abstractmethod
    def title(self, request: Request) -> str: ...

    def batcher(self) -> Batcher | None:
        """What fits all the groups of `by=` at once, if anything can."""
        return None

    def other_reading(self) -> Self | None:
        """The fitter to try if the model, as this one reads it, is not identified."""
        return None

    def doubts(self, request: Request) -> list[str]:
        """The warnings that follow from the options, whatever the rows."""
        if request.weight_type == "probability" and self.covariances.vcov == "unadjusted":
            return [
                "Unadjusted standard errors are not valid under probability weights. Use "
                "vcov='robust' or cluster=."
            ]
        return []


def fit_rows(fitter: Fitter[_Made], backend: Backend) -> _Made:
    """One fit from start to end, within `backend.run`."""
    for doubt in fitter.doubts(backend.request):
        backend.journal.warn(doubt)
    try:
        return fitter.fit(build_samples(backend), backend.journal)
    except NotConvergedError as failure:
        raise ConvergenceError(str(failure), failure.last, history_frame(failure.steps)) from None


def fit_alone(fitter: Fitter[_Made], request: Request, source: Source, journal: Journal) -> _Made:
    """One fit on a source of its own, such as a group's rows."""
    backend = backend_for(source, request)
    return backend.run(journal, partial(fit_rows, fitter, backend))
